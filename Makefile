# Needs Python 3.11 or newer, and make. Everything else is installed into this folder.
PYTHON ?= python3
UV ?= $(or $(shell command -v uv),.tools/bin/uv)
SYNC = $(UV) sync --quiet --frozen --inexact
BIN = .venv/bin
# The test processes already use every core, so extra BLAS and OpenMP threads would only waste time.
PARALLEL_PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
# Python compiles a module when it is first imported. Without the saved result, every process would.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-fast kernel soak test-image lint generate docs
.PHONY: install develop bench bench-accuracy bench-speed

demo: install
	$(BIN)/score-ehr demo

test: kernel
	$(PARALLEL_PYTEST) $(ARGS)

# tests/conftest.py sets the `service` marker from the fixtures that each test uses.
test-fast: kernel
	$(PARALLEL_PYTEST) -m "not (slow or service or packaging)" \
		tests/model_core tests/score_ehr tests/app/cli $(ARGS)

# Compile the Numba kernel once, so that the test processes do not all compile it at the same time.
kernel: develop
	$(BIN)/python -c "import model_core; model_core.warm_up()"

soak: develop
	$(BIN)/pytest -s tests/slow/test_kills.py tests/slow/test_requests.py tests/slow/test_sizes.py $(ARGS)

test-image: develop
	$(BIN)/pytest -s tests/slow/test_image.py $(ARGS)

lint: develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: develop
	$(BIN)/python -m tools.generate

# mkdocstrings formats signatures with the ruff that it finds on the PATH.
docs: $(UV)
	$(SYNC) --group docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

install: $(UV)
	$(SYNC) --no-dev

develop: $(UV)
	$(SYNC)

bench: $(UV)
	$(SYNC) --group bench

bench-accuracy: bench
	$(BIN)/python -m benchmarks.patient_list
	$(BIN)/python -m benchmarks.learning
	$(BIN)/python -m benchmarks.raw_export
	$(BIN)/python -m benchmarks.lab_values
	$(BIN)/python -m benchmarks.finding_anchors
	$(BIN)/python -m benchmarks.graded
	$(BIN)/python -m benchmarks.designs
	$(BIN)/python -m benchmarks.robustness
	$(BIN)/python -m benchmarks.hard_cases
	$(BIN)/python -m benchmarks.pooling
	$(BIN)/python -m benchmarks.embedding
	$(BIN)/python -m benchmarks.chart_review
	$(BIN)/python -m benchmarks.simulation

bench-speed: bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.vocabulary
	$(BIN)/python -m benchmarks.serving
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.stored_cohort
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.phenome
	$(BIN)/python -m benchmarks.panel_serving

# Some distributions ship Python with pip but without venv, and others with venv but without pip.
.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --target .tools uv 2>/dev/null || \
		{ $(PYTHON) -m venv .tools && .tools/bin/pip install --quiet uv; }
