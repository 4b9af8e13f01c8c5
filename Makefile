PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
KERNEL := $(wildcard kernel/*.cpp kernel/*.h)
CMAKE := CMAKE_GENERATOR="Unix Makefiles" PATH="$(abspath $(BIN)):$$PATH" cmake
CONFIGURE := -S kernel --log-level=WARNING -DPython_EXECUTABLE="$(abspath $(BIN))/python" \
	-DCMAKE_COMPILE_WARNING_AS_ERROR=ON

.PHONY: demo test slow tools optimised peers oldest lint kernel sanitise docs notebooks $(NOTEBOOKS)

demo: $(VENV)/.package
	$(BIN)/qbox-jax paper

# glibc fills new memory with this byte, which shows up a kernel that reads it uninitialised.
PYTEST := MALLOC_PERTURB_=153 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2
test: $(VENV)/.tools
	$(PYTEST) --dist loadfile -m "not slow"

slow: $(VENV)/.tools
	$(PYTEST) --dist worksteal -m slow

tools: $(VENV)/.tools

# The tests switch XLA's optimisations off. This runs the README, a slice of the campaign and the
# compiled paths that set our speed as users have them.
optimised: $(VENV)/.tools
	XLA_FLAGS= $(BIN)/python benchmarks/campaign.py 40
	XLA_FLAGS= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 -m optimised

# The tests against other packages, which get an environment of their own.
peers: $(VENV)/.tools $(VENV)-peers/.extra
	OPENBLAS_NUM_THREADS=1 $(VENV)-peers/bin/pytest -n 2 --dist loadfile tests/peers

# A quick set of tests on the oldest dependencies: a little of each, and what leans on JAX most.
QUICK := tests/boxes/test_spectra.py tests/cli/test_doctor_command.py tests/io/test_containers.py \
	tests/io/test_market.py tests/test_kernel.py tests/plot tests/solvers/test_derivatives.py \
	tests/boxes/test_green.py::test_jit_vmap_and_grad_with_respect_to_h_and_e \
	tests/boxes/test_programs.py \
	"tests/test_docs.py::test_examples_run[README.md]"
oldest: $(VENV)/.tools $(VENV)-oldest/.extra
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
	$(BIN)/python docs/builder/build.py

# With SAVE=--inplace the new outputs are written back.
notebooks: $(NOTEBOOKS)

$(NOTEBOOKS): $(VENV)/.tools
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout=300 $(SAVE) $@

define install
@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: try make PYTHON=python3.11")'
test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
CMAKE_BUILD_PARALLEL_LEVEL=2 $(@D)/bin/python -m pip install --quiet --disable-pip-version-check -e '.$(EXTRAS)' $(OPTIONS)
touch $@
endef

$(VENV)/.tools: EXTRAS = [test,lint,docs]
$(VENV)/.package $(VENV)/.tools: pyproject.toml kernel/CMakeLists.txt $(KERNEL)
	$(install)

# These two build no kernel. They use the one in the checkout, which serves any version of JAX.
$(VENV)-peers/.extra: EXTRAS = [peers]
$(VENV)-peers/.extra: OPTIONS = -Cwheel.cmake=false
$(VENV)-oldest/.extra: OPTIONS = -Cwheel.cmake=false -r .ci/oldest.txt
$(VENV)-peers/.extra $(VENV)-oldest/.extra: pyproject.toml .ci/oldest.txt
	$(install)
