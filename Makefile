PYTHON ?= python3
BIN := .venv/bin
export NIPYPE_NO_ET := 1

.PHONY: demo test test-kernels lint bench validate

.venv/runs: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q nipype_dmopt
	touch $@

.venv/installed: .venv/runs
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: .venv/runs
	$(BIN)/dmopt demo dmopt-demo

# More workers than two cores have, since some tests wait for SLURM or a browser.
test: .venv/installed
	$(BIN)/python -m compileall -q nipype_dmopt
	$(BIN)/pytest -q -n 4 --dist worksteal

# The numerical tests again, under other BLAS kernels than this processor's own.
test-kernels: .venv/installed
	OPENBLAS_CORETYPE=$(if $(filter x86_64,$(shell uname -m)),Sandybridge,ARMV8) \
		$(BIN)/pytest -q -n 2 tests/test_decompositions.py tests/glm tests/methods tests/model

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.reports

validate: .venv/installed
	for name in league amplitude first_level studies null noise denoise group_null groups rounding optimizer adaptive shapes unlike planning lowrank responses regions trials; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$name || exit; \
	done
