# Each target makes the environment that it needs.
PYTHON ?= $(firstword $(foreach version,3.11 3.12 3.13 3.14,$(call python,$(version))) python3)
python = $(shell for p in python$(1) $${PYENV_ROOT:-$$HOME/.pyenv}/versions/$(1).*/bin/python; do \
	"$$p" -c 'import ensurepip' 2>/dev/null && echo "$$p" && break; done)

ifneq ($(wildcard ../shared/data),)
export HAWKES_PPL_DATA ?= $(abspath ../shared/data)
endif

# Python 3.11 gets ArviZ 0.x and 3.12 gets ArviZ 1.x. With both present, the tests run on both.
SECOND := $(and $(call python,3.11),$(call python,3.12))

# With an NVIDIA GPU the environments get CUDA. Its users share its memory, and add up in one order.
ifneq ($(shell nvidia-smi -L 2>/dev/null | grep ^GPU),)
CUDA = ,cuda
export XLA_PYTHON_CLIENT_PREALLOCATE = false
test test-slow test-guards test-share test-long: export XLA_FLAGS += --xla_gpu_deterministic_ops=true
endif

PYTEST = -m pytest -n 2 $(ARGS)

.PHONY: demo test test-slow test-guards test-share test-second test-long test-install lint format docs outputs notebooks bench convergence reproduce studies clean

demo: .venv/installed
	.venv/bin/python examples/demo.py

# The quick tests spend their time compiling, so they run without LLVM's optimiser.
UNOPTIMISED = --xla_backend_optimization_level=0
QUICK = XLA_FLAGS="$$XLA_FLAGS $(UNOPTIMISED)"

# XLA's older code generator compiles in half the time. Only the JAX of Python 3.11 still has it.
# The manual's pages and the command keep the default one, since users have that.
OLDER = $(if $(findstring 3.11,$(shell .venv/bin/python -V)),--xla_cpu_use_fusion_emitters=false)
BRISK = XLA_FLAGS="$$XLA_FLAGS $(OLDER)"
QUICKEST = XLA_FLAGS="$$XLA_FLAGS $(OLDER) $(UNOPTIMISED)"

test: lint
	$(QUICKEST) .venv/bin/python $(PYTEST) -m "not slow and not long"

# What touches the libraries that differ between the two versions of Python.
BOTH = tests/results tests/cli tests/events tests/models/test_numpyro.py tests/inference/test_protocol.py tests/test_public.py \
	tests/numerics/test_recurrence.py

# These hold the likelihoods to their references, so they run again in the accelerator's form.
REFERENCES = $(patsubst %,tests/models/test_%.py,hawkes_likelihood marked graph state_models power_law pooled)

AS_USERS = tests/manual tests/cli

test-slow: .venv/installed $(if $(SECOND),.venv-3.12/installed)
	$(if $(SECOND),$(QUICK) .venv-3.12/bin/python $(PYTEST) -m "not slow and not long" $(BOTH))
	$(if $(SECOND),.venv-3.12/bin/python $(PYTEST) -m "not long" tests/numerics/test_persistent.py)
	$(BRISK) .venv/bin/python $(PYTEST) -m "slow and not long" $(addprefix --ignore=,$(AS_USERS))
	.venv/bin/python $(PYTEST) -m "slow and not long" $(AS_USERS)
	HAWKES_PPL_RECURSIONS=parallel $(QUICKEST) .venv/bin/python $(PYTEST) -m "not slow and not long" $(REFERENCES)

# The pinned values and chains, and a joint-distribution case of each default sampler that the slow
# tests leave out.
test-guards: .venv/installed
	$(BRISK) .venv/bin/python $(PYTEST) --dist=load -m long @tests/every-commit.txt

# These long tests have small data, and so spend their time compiling too.
SMALL = tests/conformance tests/models/test_kernels.py tests/test_users_cases.py

# One in 24 of the long tests, which the commit picks.
SHARE ?= 0x$(shell git rev-parse --short=8 HEAD 2>/dev/null || echo 0)/24

test-share: .venv/installed
	.venv/bin/python -m pip install --quiet -e ".[csep]"
	$(QUICKEST) .venv/bin/python $(PYTEST) -m long --share=$(SHARE) $(SMALL)
	$(BRISK) .venv/bin/python $(PYTEST) -m long --share=$(SHARE) $(addprefix --ignore=,$(SMALL))

test-long: SHARE = 0/1
test-long: test-share test-second

test-second: $(if $(SECOND),.venv-3.12/installed)
	$(if $(SECOND),$(QUICK) .venv-3.12/bin/python $(PYTEST) -m "not slow and not long")
	$(if $(SECOND),.venv-3.12/bin/python $(PYTEST) -m "slow or long" tests/inference/test_devices.py tests/inference/test_hosts.py tests/numerics/test_persistent.py)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

format: .venv/installed
	.venv/bin/ruff format .
	.venv/bin/ruff check --fix .

docs: .venv/installed
	.venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/manual
	@echo "Open build/manual/index.html"

outputs: .venv/installed
	.venv/bin/python -m docs.outputs $(ARGS)

notebooks: .venv/installed
	.venv/bin/python -m pip install --quiet -e ".[csep]"
	.venv/bin/python notebooks/run.py $(ARGS)

test-install:
	tests/install.sh $(PYTHON) $(SECOND)

bench: .venv/installed .venv-peers/installed
	.venv/bin/python -m benchmarks --peers .venv-peers/bin/python $(ARGS)

convergence: .venv/installed
	.venv/bin/python -m benchmarks.convergence $(ARGS)

reproduce: .venv/installed
	for script in models/*/reproduce.py models/*/default.py; do .venv/bin/python $$script $(ARGS) || exit; done

studies: .venv/installed
	.venv/bin/python inference/calibration.py $(ARGS)
	.venv/bin/python inference/comparison.py $(ARGS)
	.venv/bin/python inference/traps.py $(ARGS)
	.venv/bin/python inference/networks.py $(ARGS)

.venv/installed: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet -e ".[dev$(CUDA)]"
	touch $@

.venv-3.12/installed: pyproject.toml
	test -d .venv-3.12 || $(SECOND) -m venv .venv-3.12
	.venv-3.12/bin/python -m pip install --quiet -e ".[test$(CUDA)]"
	touch $@

.venv-peers/installed: benchmarks/peers.txt
	test -d .venv-peers || $(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet -r $<
	touch $@

clean:
	rm -rf .venv .venv-3.12 .venv-peers build
