# A target first makes its virtual environment and builds the kernels, if that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST_PYTHON ?= python$(shell sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
PYTEST_WORKERS = --numprocesses=auto --maxprocesses=8 --dist=worksteal
BUILD_INPUTS = pyproject.toml setup.py $(wildcard lqreg/_core/*.pyx lqreg/_core/*.pxd lqreg/_core/*.h)

.PHONY: demo test lint docs benchmark dist test-checked test-clang test-oldest clean

demo: $(VENV)/.built
	$(BIN)/python examples/orthodont.py

# OpenMP's idle threads would spin on the cores that the other workers need.
test: $(VENV)/.test
	OMP_WAIT_POLICY=passive $(BIN)/pytest $(PYTEST_WORKERS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint lqreg/_core
	$(BIN)/mypy
	$(BIN)/python tools/check_docstrings.py
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs build/html

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

dist: $(VENV)/.dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

# The kernels' tests and the fuzzer, with bounds checks and AddressSanitizer. It needs GCC.
test-checked: $(VENV)/.test
	rm -rf build/checked && mkdir -p build/checked
	cp -r lqreg benchmarks tests setup.py pyproject.toml DESCRIPTION.md LICENSE build/checked
	rm -f build/checked/lqreg/_core/*.so
	cd build/checked && LQREG_BOUNDS_CHECK=1 CFLAGS=-fsanitize=address LDFLAGS=-fsanitize=address \
		$(abspath $(BIN))/python -m pip install -q --no-deps --target site .
	cd build/checked && rm -r lqreg && PYTHONPATH=site ASAN_OPTIONS=detect_leaks=0 \
		LQREG_DATA=$${LQREG_DATA:-$(abspath ../shared/data)} \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so.6)" \
		$(abspath $(BIN))/pytest tests/test_any_input.py tests/_core/test_small_kernels.py \
		tests/_solvers tests/_effects tests/_errors tests/additive/test_steps.py tests/mixed tests/mixture

# The kernels' tests on a build by clang, which picks its instructions in another way.
test-clang: $(VENV)/.test
	rm -rf build/clang && mkdir -p build/clang
	cp -r lqreg benchmarks tests setup.py pyproject.toml DESCRIPTION.md LICENSE build/clang
	rm -f build/clang/lqreg/_core/*.so
	cd build/clang && CC=clang LDSHARED="clang -shared" \
		$(abspath $(BIN))/python -m pip install -q --no-deps --target site .
	cd build/clang && rm -r lqreg && PYTHONPATH=site \
		$(abspath $(BIN))/pytest tests/_core/test_small_kernels.py tests/_solvers tests/mixture/test_chain.py \
		tests/mixed/test_likelihood.py tests/mixed/test_factor_likelihood.py \
		tests/_effects/test_posterior.py tests/_errors

# All the tests, on a copy that is built and run with the oldest versions that pyproject.toml allows.
test-oldest:
	rm -rf build/oldest && mkdir -p build/oldest
	cp -r lqreg benchmarks docs examples tests tools *.md *.cff setup.py pyproject.toml LICENSE build/oldest
	rm -f build/oldest/lqreg/_core/*.so
	$(OLDEST_PYTHON) -m venv build/oldest/.venv
	cd build/oldest && .venv/bin/python -m pip install -q --upgrade pip \
		&& .venv/bin/python tools/oldest_versions.py > oldest.txt \
		&& .venv/bin/python -m pip install -q --requirement oldest.txt --group oldest \
		&& .venv/bin/python -m pip install -q --no-build-isolation --no-deps --editable .
	cd build/oldest && LQREG_DATA=$${LQREG_DATA:-$(abspath ../shared/data)} \
		OMP_WAIT_POLICY=passive .venv/bin/pytest $(PYTEST_WORKERS)

clean:
	rm -rf $(VENV) build dist *.egg-info lqreg/_core/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --upgrade pip

$(VENV)/.built: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install -q --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmark $(VENV)/.dist: $(VENV)/.%: $(VENV)/.built
	$(BIN)/python -m pip install -q --group $*
	touch $@
