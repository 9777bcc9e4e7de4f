PYTHON ?= python3
NEW_PYTHON ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
SIZE ?= standard
CPP := pajax/native/cpp
# The workers, the suites and the tests' own processes share what they have compiled.
PYTEST := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 \
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n 2

.PHONY: tools cuda demo test test-slow test-long test-versions lint sanitize bench gpu gpu-compile calibration truth zoo evidences docs pictures glass notebooks paper

demo: $(VENV)/core.installed
	$(BIN)/python -m experiments.demo

# All that .ci/run needs, in one call of pip.
tools: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,docs]"
	touch $(patsubst %,$(VENV)/%.installed,core test lint docs)

# Built ahead, or each of the tests' workers would build its own.
libraries-%: $(VENV)/core.installed
	JAX_ENABLE_X64=$(if $(filter 64,$*),1,0) $(BIN)/python -c \
		'from pajax.native import library; [library.library(path.stem, False) for path in library.SOURCES.glob("*.cc")]'

cuda: $(if $(filter Linux,$(shell uname)),$(VENV)/cuda)

test: $(VENV)/test.installed
	$(PYTEST) --dist loadfile

test-slow: $(VENV)/test.installed cuda
	PAJAX_CUDA=$(abspath $(VENV))/cuda $(PYTEST) --dist worksteal -m "slow and not long"

test-long: $(VENV)/test.installed $(VENV)/icet.installed
	$(PYTEST) -m long

# The oldest JAX, BlackJAX and NumPyro that pyproject.toml allows, and the newest.
# That needs a recent Python: NEW_PYTHON=python3.13, say.
test-versions:
	$(call on_other_jax,oldest,$(PYTHON),jax==0.7.2 jaxlib==0.7.2 blackjax==1.2.5 numpyro==0.19.0)
	$(call on_other_jax,newest,$(NEW_PYTHON),--upgrade jax jaxlib blackjax numpyro)

define on_other_jax
$(2) -m venv $(VENV)/$(1)
$(VENV)/$(1)/bin/python -m pip install --quiet $(3) pytest --editable ".[plot]"
$(VENV)/$(1)/bin/python -W error -c "import jax, pajax; print('JAX', jax.__version__)"
$(VENV)/$(1)/bin/python -m pytest -q -W error -m slow tests/test_versions.py
endef

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)/*
	for real in float double; do $(CXX) -std=c++17 -march=native -fsyntax-only -Wall -Wextra -Wno-psabi -Werror \
		-DPAJAX_REAL=$$real -isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')" $(CPP)/*.cc || exit; done

# With GCC on Linux. Python is not built with the sanitizers, so their libraries are loaded first.
sanitize: $(VENV)/test.installed
	CXX="g++ -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all" ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" $(BIN)/python -m pytest -q -s -m "" \
		tests/annealing/test_in_cpp.py tests/engines/test_native.py tests/engines/test_general_kernels.py \
		tests/engines/test_dense.py tests/engines/test_loops.py tests/optimisation/test_minimization.py \
		-k "(in_cpp or test_native or general_kernels or one_state or tabu) and not narrower and not other_engine and not xla"

bench: $(VENV)/bench.installed
	$(BIN)/python -m experiments.bench $(if $(GSET),--gset $(GSET))

gpu: $(VENV)/$(if $(filter quick,$(SIZE)),core,gpu).installed
	$(BIN)/python -m experiments.gpu --size $(SIZE)

gpu-compile: $(VENV)/core.installed $(VENV)/cuda
	PYTHONPATH=$(VENV)/cuda/pinned $(BIN)/python -m experiments.gpu_compile $(VENV)/cuda

calibration: $(VENV)/core.installed
	$(BIN)/python -m experiments.calibration

truth: $(VENV)/core.installed
	$(BIN)/python -m experiments.truth

zoo: $(VENV)/core.installed
	$(BIN)/python -m experiments.zoo

evidences: $(VENV)/numpyro.installed
	$(BIN)/python -m experiments.evidences

docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

pictures: $(VENV)/plot.installed
	$(BIN)/python -m experiments.pictures
	$(BIN)/python -m experiments.cooling_picture

glass: $(VENV)/plot.installed
	$(BIN)/python -m experiments.glass --size $(SIZE)

notebooks: $(VENV)/test.installed
	$(BIN)/python -m experiments.notebooks

paper: $(VENV)/plot.installed
	$(BIN)/python -m experiments.paper --size $(SIZE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/cuda: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $@.part jax-cuda12-pjrt==0.10.2 'nvidia-cuda-nvcc-cu12==12.*'
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $@.part/pinned jax==0.10.2 jaxlib==0.10.2
	mv $@.part $@

.PRECIOUS: $(VENV)/%.installed
$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable "$(if $(filter core,$*),.,.[$*])"
	touch $@
