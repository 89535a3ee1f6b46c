# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
CXX_FILES := $(shell find include plugins src -name '*.cpp' -o -name '*.hpp' -o -name '*.h')
FORMATTED := $(CXX_FILES) $(wildcard tests/cpp/*.?pp fuzz/*.cpp) $(wildcard bench/*.c examples/*/*.c)
BUILT := .venv/built
# CMake's folder persists, so only what has changed is compiled. That needs the build tools in .venv: with pip's
# isolation, pybind11's headers would have a new path each time.
BUILD_DIR := build/python
INSTALL := $(BIN)/python -m pip install --quiet --no-build-isolation -C build-dir=$(BUILD_DIR) \
	-C cmake.define.CMAKE_CXX_COMPILER_LAUNCHER=$(shell command -v ccache) \
	-C cmake.define.HTRISE_TEST_WIDE=ON -C cmake.define.HTRISE_TESTS=ON --editable

.PHONY: demo quick test ctest soak bench paper docs lint style tidy format wheel clean

demo: $(BUILT)
	$(BIN)/htrise demo

# For every edit: each layer's fast tests, with a tenth of the seeds, no large arrays and no second reader.
QUICK := tests/chunk tests/golden tests/test_interface.py tests/cli/test_command.py tests/bases/test_bases_records.py \
	$(patsubst %,tests/stream/test_%.py,append_path chunks files indexing missing options packing refusals variables)
quick: ctest .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	HTRISE_TEST_SEEDS=0.1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 $(QUICK) \
		-k 'not second_reader and not every_feature and not test_memory and not tiles'

test: ctest .venv/with-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8

# Random streams, kills and damage, for hours. It carries on where it stopped. PART=2/8 takes a share, SECONDS limits
# the time, ONLY="streams kills" picks kinds, and SEED repeats one case.
soak: $(BUILT) .venv/with-kernels
	PYTHONPATH=tests $(BIN)/python -m soak $(if $(PART),--part $(PART)) $(if $(SECONDS),--seconds $(SECONDS)) \
		$(if $(ONLY),--only $(ONLY)) $(if $(SEED),--seed $(SEED)) $(if $(PROGRESS),--progress "$(PROGRESS)")

# The C++ unit tests, in tests/cpp.
ctest: $(BUILT)
	$(BIN)/cmake --build $(BUILD_DIR) --target codec_tests
	$(BIN)/ctest --test-dir $(BUILD_DIR) --output-on-failure --no-tests=error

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

lint: style tidy

style: $(BUILT) .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)

tidy: .venv/with-lint
	.ci/tidy $(BIN)

format: .venv/with-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(FORMATTED)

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

# A folder of src is newer once a file in it is deleted.
$(BUILT): $(CXX_FILES) $(shell find src -type d) CMakeLists.txt $(wildcard cmake/*) $(BUILD_DIR)/CMakeCache.txt .venv/build-tools
	$(INSTALL) .
	touch $@

# If it is missing, $(BUILT) is made again.
$(BUILD_DIR)/CMakeCache.txt:

.venv/build-tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet cmake ninja $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | tr -d ,)
	touch $@

.venv/bench-peers: pyproject.toml | $(BUILT)
	$(INSTALL) '.[bench]'
	$(BIN)/python -m pip install --quiet --no-deps tntorch # with its dependencies, it would bring a PyTorch of several GB
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
