name: Long tests

on:
  schedule:
    - cron: "17 2 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    strategy:
      fail-fast: false
      matrix:
        # Together these are `make test-long`.
        target:
          - test-share SHARE=0/4
          - test-share SHARE=1/4
          - test-share SHARE=2/4
          - test-share SHARE=3/4
          - test-second
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
          cache: pip
      - run: make ${{ matrix.target }}
