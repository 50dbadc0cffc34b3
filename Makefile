PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The newest JAX needs a later Python than the package does.
NEWEST_PYTHON ?= $(shell for p in python3.14 python3.13 python3.12; do $$p -V >/dev/null 2>&1 && echo $$p && break; done)
# tests/support/sharing.py says which tests go to the same worker.
TESTS ?= -n auto

# Most of the tests' time goes to compiling, which allocates many small blocks, and mimalloc does that faster.
# This is the Python of the environment $(1), with that allocator where it is installed. It keeps freed memory for reuse.
testing_python = LD_PRELOAD="$$(realpath -q $(1)/lib/*/site-packages/cmeel.prefix/lib/libmimalloc.so)" \
	MIMALLOC_PURGE_DELAY=-1 PYTHONMALLOC=malloc $(1)/bin/python
run_tests = $(call testing_python,$(1)) -P -m pytest $(TESTS)

# The tests import a small part of what is installed. So none of it is compiled beforehand, and Python keeps what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-full test-lowest test-newest test-accelerators gpu-report bench mutations notebooks docs

run: $(VENV)/.run
	$(BIN)/lpa run recovery --out results/recovery

# mypy would leave a core idle, so it runs beside the tests.
test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & types=$$!; $(call run_tests,$(VENV)); tests=$$?; wait $$types && exit $$tests

test-full: $(VENV)/.dev test-lowest test-newest
	$(BIN)/python -m pip install --quiet --editable ".[notebooks,report]"
	$(call run_tests,$(VENV)) -m full

test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet --no-compile --constraint $(VENV)-lowest/pins.txt --editable ".[dev]"
	$(call run_tests,$(VENV)-lowest)

test-newest:
	$(or $(NEWEST_PYTHON),$(error set NEWEST_PYTHON to Python 3.12 or later)) -m venv $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --no-compile --upgrade jax jaxlib --editable ".[dev]"
	$(call run_tests,$(VENV)-newest)

# libtpu must not ask the cloud's metadata address: the query is off, and so is the network.
test-accelerators: $(VENV)-accelerators/.ready
	TPU_SKIP_MDS_QUERY=1 unshare --net --map-root-user $(VENV)-accelerators/bin/pytest \
		--import-mode=prepend --confcutdir tests/accelerators tests/accelerators -k "$(ONLY)"

# A GPU's machine often has JAX and no network, so a Python that has JAX is used as it is.
gpu-report:
	@python=$(PYTHON); $$python -c "import jax" 2>/dev/null || { python=$(BIN)/python; $(MAKE) $(VENV)/.report; } \
		&& $$python experiments/gpu_report/run.py $(ONLY) $(if $(OUT),--out "$(OUT)")

bench: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python experiments/benchmarks/run.py $(ONLY)

mutations: $(VENV)/.dev
	$(call testing_python,$(VENV)) experiments/mutations/run.py --seed $(or $(SEED),$(error set SEED to a number))

notebooks: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[notebooks]"
	$(BIN)/python notebooks/rerun.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# JAX's extra `tpu` adds the libtpu that suits the installed JAX. Without it, the TPU's tests are skipped.
$(VENV)-accelerators/.ready: pyproject.toml
	$(or $(NEWEST_PYTHON),$(PYTHON)) -m venv --clear $(VENV)-accelerators
	$(VENV)-accelerators/bin/pip install --quiet --editable ".[compilers]"
	$(VENV)-accelerators/bin/pip install --quiet --editable ".[compilers,tpu]" \
		|| echo "libtpu could not be installed, so only the H100's tests will run."
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.report: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[report]"
	touch $@

# uv installs ten times as fast as pip. It does not read pip's settings, so pip takes over if it fails.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[dev]" \
		|| $(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.run
