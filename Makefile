# Every target installs what it needs from PyPI into a virtual environment under this folder.
# .ci/run lists the system packages that some targets need besides Python and a C++ compiler.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FUZZ_SECONDS ?= 120
# A file's tests stay with one worker, since they share its fixtures. Empty for one process.
PARALLEL ?= --numprocesses auto --maxprocesses 4 --dist loadfile
# Where the default PyTorch is a CUDA build of several GB, name a CPU build here.
TORCH ?= torch==2.13.0

NATIVE := $(shell find backends passes -name '*.cpp' -o -name '*.h')
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard backends/*/CMakeLists.txt passes/*/CMakeLists.txt) $(NATIVE)
INSTALLED := $(VENV)/.installed
NODE_TESTS := $(addprefix tests/backends/ort/test_,matmul.py gather.py fused.py encoder.py)
PACKAGED := $(shell find goboc passes backends -name '*.py' -o -name '*.toml' -o -name '*.html')
DIST := build/dist/.built
OLDEST := .venv-oldest
RECIPES := .venv-recipes
RECIPE_PACKAGES := 'sentence-transformers>=6' 'fastembed>=0.10' 'chromadb>=1.5' 'langchain-core>=1'
OPTIMUM := .venv-optimum
OPTIMUM_PACKAGES := 'optimum-onnx[onnxruntime]==0.1.*' 'sentence-transformers==5.*' \
	'transformers==4.57.*' 'huggingface_hub<1'
ORT_PACKAGE := build/onnxruntime-cpp
export ORT_INCLUDE ?= $(abspath $(ORT_PACKAGE))/include/onnxruntime/core/session
ORT_HEADER := $(ORT_INCLUDE)/onnxruntime_c_api.h
REQUIREMENTS := $(BIN)/python .ci/requirements.py
CMAKE := $(BIN)/cmake -S . -G Ninja -DCMAKE_BUILD_TYPE=Release -DGOBOC_WERROR=ON

export PATH := $(BIN):$(PATH)

.PHONY: help setup demo test lint format dist clang fuzz clean
.PHONY: test-heavy test-oldest test-recipes test-cpus test-abi
.DELETE_ON_ERROR:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "%-14s %s\n", $$1, $$2}'

setup: $(INSTALLED) ## Make the environment and build the native libraries

$(BIN)/python:
	@echo "==> Making a Python environment in $(VENV)"
	@$(PYTHON) -m venv $(VENV)

# Without build isolation the build tools keep their paths, so rebuilds are incremental.
# The packages come in a step of their own, so that pip is verbose only about the build.
$(INSTALLED): $(BUILD_INPUTS) | $(BIN)/python
	@echo "==> [1/3] Installing the build tools"
	@$(BIN)/python -m pip install --quiet 'scikit-build-core>=0.10' cmake ninja
	@echo "==> [2/3] Installing the Python packages; the first time takes a minute or two"
	@$(REQUIREMENTS) dev > $(VENV)/requirements.txt
	@$(BIN)/python -m pip install --quiet --requirement $(VENV)/requirements.txt
	@echo "==> [3/3] Building the C++ libraries; the first time takes a minute or two"
	@$(BIN)/python -m pip install --verbose --no-build-isolation --no-deps --editable .
	@touch $@

demo: $(INSTALLED) ## Download MiniLM, compile it, run it, and simulate the accelerator
	@echo "==> Running the demo"
	@$(BIN)/python -m models.demo

test: $(INSTALLED) ## Run the tests that need neither PyTorch nor a big model
	$(BIN)/python -m pytest $(PARALLEL)

lint: $(INSTALLED) ## Check style, types and the import rules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(INSTALLED) ## Format the Python and C++ sources
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

test-heavy: $(INSTALLED) ## Export real models with PyTorch, and test on them
	$(BIN)/python -m pip install --quiet --no-build-isolation '$(TORCH)' --editable '.[dev,models]'
	$(BIN)/python -m pytest -m heavy

dist: $(DIST) ## Build the sdist, and from it a wheel for any x86-64 Linux with glibc 2.17

# Zig's C++ compiler is Clang with the symbols of old glibc releases, and a static C++ library.
# -Bsymbolic keeps a host program's `operator new`, and so its exceptions, out of that library.
$(DIST): $(BUILD_INPUTS) $(PACKAGED) README.md | $(BIN)/python
	$(BIN)/python -m pip install --quiet auditwheel build patchelf 'ziglang==0.17.*'
	rm -rf build/dist dist
	CXX='$(BIN)/python -m ziglang c++ -target x86_64-linux-gnu.2.17' LDFLAGS=-Wl,-Bsymbolic \
		$(BIN)/python -m build --outdir build/dist
	$(BIN)/auditwheel repair --plat manylinux_2_17_x86_64 --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist
	touch $@

# Makes the environment $(1), with the wheel and the packages $(2). Its pytest must be run with
# `-o pythonpath=`, or it would import the checkout in place of the wheel.
define install_wheel
	$(PYTHON) -m venv $(1)
	$(1)/bin/python -m pip install --quiet "$$(ls dist/*.whl)[text]" hypothesis pytest $(2)
	$(1)/bin/python -m pip install --quiet --force-reinstall --no-deps dist/*.whl
endef

# The checkout comes after the wheel on Python's path, and so gives only `tests` and `models`.
test-oldest: $(DIST) ## Run the tests on the wheel, with each dependency at its lower bound
	$(REQUIREMENTS) --oldest text > build/oldest.txt
	$(REQUIREMENTS) test > build/test.txt
	$(call install_wheel,$(OLDEST),--constraint build/oldest.txt --requirement build/test.txt)
	pwd > "$$(echo $(OLDEST)/lib/python*/site-packages)/checkout.pth"
	PYTHONSAFEPATH=1 $(OLDEST)/bin/pytest -o pythonpath= $(PARALLEL)

# The runtime's wheel has no headers. ORT_INCLUDE may name a folder that holds them already.
$(ORT_HEADER):
	micromamba create --yes --quiet --no-deps --prefix $(abspath $(ORT_PACKAGE)) \
		--override-channels --channel conda-forge 'onnxruntime-cpp=1.24.*=*cpu'

test-abi: $(ORT_HEADER) ## Check the kernel's C declarations against ONNX Runtime's header
	$(CXX) -std=c++17 -fsyntax-only -Wno-ignored-attributes -I backends/ort/native \
		-isystem $(ORT_INCLUDE) backends/ort/native/testing/check_ort_api.cpp

# Optimum needs transformers 4. Its environment lies over the other, and so shares PyTorch. The
# other's pytest plugins would not load with its older packages.
test-recipes: $(DIST) $(ORT_HEADER) ## Test the wheel with embedding libraries, Optimum and onnxruntime-web
	$(call install_wheel,$(RECIPES),'$(TORCH)' playwright $(RECIPE_PACKAGES))
	npm install --prefix build/web --ignore-scripts --no-audit --no-fund onnxruntime-web
	$(RECIPES)/bin/pytest -o pythonpath= -m 'not heavy and not optimum' tests/docs/test_runtimes.py \
		tests/tools/encoder/test_real_embedders.py tests/reports/test_reports.py
	$(PYTHON) -m venv $(OPTIMUM)
	echo $(abspath $(RECIPES))/lib/python*/site-packages \
		> "$$(echo $(OPTIMUM)/lib/python*/site-packages)/recipes.pth"
	$(OPTIMUM)/bin/python -m pip install --quiet --no-warn-conflicts $(OPTIMUM_PACKAGES)
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(OPTIMUM)/bin/python -P -m pytest -o pythonpath= -m optimum \
		tests/docs/test_runtimes.py

# AVX-VNNI is rarer than AVX-512 VNNI, which has the same instructions under another encoding, so a
# CPU with that tests the path as well.
test-cpus: $(INSTALLED) ## Test the ARM path under qemu, and the VNNI paths by emulation
	$(CMAKE) -B build/arm -DGOBOC_RUN_NODE=ON -DCMAKE_SYSTEM_NAME=Linux \
		-DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
		-DCMAKE_EXE_LINKER_FLAGS=-static
	$(BIN)/cmake --build build/arm
	GOBOC_CPU_PATH=neon-dot GOBOC_RUN_NODE='qemu-aarch64 build/arm/backends/ort/run_node' \
		$(BIN)/python -m pytest $(NODE_TESTS)
	$(CMAKE) -B build/emulated -DGOBOC_RUN_NODE=ON -DGOBOC_EMULATE_X86=ON -DCMAKE_CXX_COMPILER=clang++
	$(BIN)/cmake --build build/emulated --target run_node
	set -e; for path in avx512-vbmi avx512-vnni avx-vnni; do \
		GOBOC_CPU_PATH=$$path GOBOC_RUN_NODE=build/emulated/backends/ort/run_node \
			$(BIN)/python -m pytest $(NODE_TESTS); \
	done
ifneq ($(shell grep -sw avx512_vnni /proc/cpuinfo),)
	$(CMAKE) -B build/avx-vnni -DGOBOC_RUN_NODE=ON -DGOBOC_AVX_VNNI_AS_AVX512=ON
	$(BIN)/cmake --build build/avx-vnni --target run_node
	GOBOC_CPU_PATH=avx-vnni GOBOC_RUN_NODE=build/avx-vnni/backends/ort/run_node \
		$(BIN)/python -m pytest $(NODE_TESTS)
endif

clang: $(INSTALLED) ## Build with Clang, warnings as errors
	$(CMAKE) -B build/clang -DCMAKE_CXX_COMPILER=clang++
	$(BIN)/cmake --build build/clang

fuzz: $(INSTALLED) ## Fuzz each parser for FUZZ_SECONDS; the native ones under ASan and UBSan
	$(CMAKE) -B build/fuzz -DCMAKE_CXX_COMPILER=clang++ -DGOBOC_FUZZ=ON
	$(BIN)/cmake --build build/fuzz
	set -e; for fuzzer in $$(find build/fuzz/backends -type f -name 'fuzz_*' -perm -u+x); do \
		corpus=build/fuzz/corpus/$$(basename $$fuzzer); mkdir -p $$corpus; \
		$$fuzzer -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=$$corpus- $$corpus; \
	done
	$(BIN)/python -m pip install --quiet atheris
	mkdir -p build/fuzz/corpus/program
	$(BIN)/python tests/fuzz/fuzz_program.py build/fuzz/corpus/program \
		-max_total_time=$(FUZZ_SECONDS) -artifact_prefix=build/fuzz/corpus/program-

clean: ## Remove the builds and environments
	rm -rf build dist $(VENV) $(OLDEST) $(RECIPES) $(OPTIMUM)
