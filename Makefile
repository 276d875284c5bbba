PYTHON ?= python3
BIN := .venv/bin
export NIPYPE_NO_ET := 1
export PATH := $(PATH):$(CURDIR)/.programs/bin

.PHONY: demo quick test test-slow test-kernels mutants container lint docs bench validate pages pictures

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

quick: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile tests/reference tests/model tests/interfaces \
		tests/glm/test_fit.py tests/methods/test_effective.py tests/methods/test_responses.py \
		$(addprefix tests/io/test_,$(addsuffix .py,clock headers stored tables timing))

test: .venv/installed
	$(BIN)/python -m compileall -q nipype_dmopt
	$(BIN)/pytest -q -n 2 --dist worksteal -r fEs -m 'not slow'

# More workers than two cores have, since some of these wait for SLURM.
test-slow: .venv/installed
	$(BIN)/pytest -q -n 4 --dist worksteal -r fEs -m slow

# The numerical tests again, under other BLAS kernels than this processor's own.
test-kernels: .venv/installed
	OPENBLAS_CORETYPE=$(if $(filter x86_64,$(shell uname -m)),Sandybridge,ARMV8) \
		$(BIN)/pytest -q -n 2 tests/test_decompositions.py tests/reference tests/glm tests/methods tests/model

# `.venv/bin/python -m benchmarks.mutants --help` says how to try one folder or file.
mutants: .venv/installed
	rm -rf build/mutants
	$(BIN)/python -m benchmarks.mutants --store
	$(MAKE) pages

# As root, with buildah, debootstrap, Apptainer and SLURM's daemons; `.ci/run` installs them.
container: .venv/installed
	docker/build-sandbox build/image
	IMAGE=$(CURDIR)/build/image .ci/with-slurm $(BIN)/pytest -q tests/container/check_image.py

docs: .venv/installed
	$(BIN)/mkdocs build

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed
	$(MAKE) pages

validate: .venv/installed
	for name in league local amplitude first_level studies null noise denoise group_null groups permutations rounding optimizer adaptive shapes unlike planning schedules lowrank responses regions trials; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$name || exit; \
	done
	$(MAKE) pages

pages: .venv/installed
	$(BIN)/python -m benchmarks.pages

pictures: demo .venv/installed
	$(BIN)/python -m benchmarks.picture dmopt-demo docs/plots/demo.png
	$(BIN)/python -m benchmarks.gallery
