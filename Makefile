PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
KERNEL := $(wildcard kernel/*.cpp kernel/*.h)
CMAKE := CMAKE_GENERATOR="Unix Makefiles" PATH="$(abspath $(BIN)):$$PATH" cmake
CONFIGURE := -S kernel --log-level=WARNING -DPython_EXECUTABLE="$(abspath $(BIN))/python" \
	-DCMAKE_COMPILE_WARNING_AS_ERROR=ON

.PHONY: demo test optimised peers oldest lint kernel sanitise docs notebooks $(NOTEBOOKS)

demo: $(VENV)/.package
	$(BIN)/qbox-jax paper

# glibc fills new memory with this byte, which shows up a kernel that reads it uninitialised.
test: $(VENV)/.tools
	MALLOC_PERTURB_=153 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

# The tests switch XLA's optimisations off. This runs the README, a slice of the campaign and the
# compiled paths that set our speed as users have them.
optimised: $(VENV)/.tools
	XLA_FLAGS= $(BIN)/python benchmarks/campaign.py 40
	XLA_FLAGS= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 -m optimised

# The tests against other packages, which get an environment of their own.
peers:
	$(MAKE) VENV=$(VENV)-peers $(VENV)-peers/.peers
	OPENBLAS_NUM_THREADS=1 $(VENV)-peers/bin/pytest -n 2 --dist loadfile tests/peers

# A quick set of tests on the oldest dependencies: a little of each, and what leans on JAX most.
QUICK := tests/boxes/test_spectra.py tests/cli/test_doctor_command.py tests/io/test_containers.py \
	tests/io/test_market.py tests/test_kernel.py tests/plot tests/solvers/test_derivatives.py \
	tests/boxes/test_green.py::test_jit_vmap_and_grad_with_respect_to_h_and_e \
	tests/boxes/test_programs.py \
	"tests/test_docs.py::test_examples_run[README.md]"
oldest:
	$(MAKE) VENV=$(VENV)-oldest $(VENV)-oldest/.oldest
	OPENBLAS_NUM_THREADS=1 $(VENV)-oldest/bin/pytest -n 2 $(QUICK)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

# Rebuilds the kernel in place with warnings as errors. It installs nothing, so it is quick.
kernel:
	$(CMAKE) $(CONFIGURE) -B build/kernel
	$(CMAKE) --build build/kernel --parallel 2 -- -s

# Python is not built with the sanitisers, so their library is loaded first, and leaks are ignored.
sanitise:
	$(CMAKE) $(CONFIGURE) -B build/sanitised -DQBOX_SANITISE=ON
	$(CMAKE) --build build/sanitised --parallel 2 -- -s
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 QBOX_JAX_KERNEL="$$(ls build/sanitised/*.so | head -n 1)" \
	$(BIN)/python -m pytest -q --capture=sys -m kernel $$(grep -rl --include='*.py' mark.kernel tests)

docs: $(VENV)/.tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# With SAVE=--inplace the new outputs are written back.
notebooks: $(NOTEBOOKS)

$(NOTEBOOKS): $(VENV)/.tools
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout=300 $(SAVE) $@

$(VENV)/.tools: EXTRAS = [test,lint,docs]
$(VENV)/.peers: EXTRAS = [peers]
$(VENV)/.oldest: PINS = -r .ci/oldest.txt
$(VENV)/.oldest: .ci/oldest.txt
$(addprefix $(VENV)/,.package .tools .peers .oldest): pyproject.toml kernel/CMakeLists.txt $(KERNEL)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: try make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.$(EXTRAS)' $(PINS)
	touch $@
