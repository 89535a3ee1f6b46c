# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
CXX_FILES := $(shell find src -name '*.cpp' -o -name '*.hpp') bench/probe.c
BUILT := .venv/built
INSTALL := $(BIN)/python -m pip install --quiet --config-settings cmake.define.HTRISE_TEST_WIDE=ON --editable

.PHONY: demo test bench paper docs lint format wheel clean

demo: $(BUILT)
	$(BIN)/htrise demo

test: $(BUILT) .venv/with-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8

# DATA=folder times its arrays in place of generated ones; ONLY="speed kernels" picks parts.
bench: $(BUILT) .venv/bench-peers
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench $(if $(DATA),--data "$(DATA)") $(if $(ONLY),--only $(ONLY))

# DATA=folder adds its data sets; ONLY="streams orders" picks studies, SETS data sets, and SAMPLES=n caps the folder's.
paper: $(BUILT) .venv/with-paper
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench.paper $(if $(DATA),--data "$(DATA)") \
		$(if $(ONLY),--only $(ONLY)) $(if $(SETS),--sets $(SETS)) $(if $(SAMPLES),--samples $(SAMPLES))

# The manual, in build/site. It reads the docstrings from the source, so nothing is compiled.
docs: .venv/with-docs
	$(BIN)/mkdocs build

lint: $(BUILT) .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES) fuzz/*.cpp
	.ci/tidy $(BIN)

format: .venv/with-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_FILES) fuzz/*.cpp

# The wheel is built from the sdist, and then repaired for other Linux machines.
wheel: .venv/with-wheel
	rm -rf build/dist dist
	$(BIN)/python -m build --outdir build/dist
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist build/dist/*.whl
	mv build/dist/*.tar.gz dist

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet 'pip>=25.1'

$(BUILT): $(CXX_FILES) CMakeLists.txt $(wildcard cmake/*) pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/bench-peers: pyproject.toml | $(BUILT)
	$(INSTALL) '.[bench]'
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
