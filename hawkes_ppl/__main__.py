"""`python -m hawkes_ppl` is the command-line tool `hawkes-ppl`."""

from hawkes_ppl.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
