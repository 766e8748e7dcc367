# Needs Python 3.11 or newer, and make. Everything else is installed into this folder.
PYTHON ?= python3
UV ?= $(or $(shell command -v uv),.tools/bin/uv)
SYNC = $(UV) sync --quiet --frozen --inexact --compile-bytecode
BIN = .venv/bin

.PHONY: demo test kernel soak test-image lint install develop bench bench-accuracy bench-speed

demo: install
	$(BIN)/score-ehr demo

# The test processes fill the cores, so the idle threads of BLAS and OpenMP would only spin.
test: kernel
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# Compiled once here, not by every test process at the same time.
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

install: $(UV)
	$(SYNC) --no-dev

develop: $(UV)
	$(SYNC)

bench: $(UV)
	$(SYNC) --group bench

bench-accuracy: bench
	$(BIN)/python -m benchmarks.patient_list
	$(BIN)/python -m benchmarks.learning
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
	$(BIN)/python -m benchmarks.scale

# Some distributions ship Python with pip but no venv, and some the other way round.
.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --target .tools uv 2>/dev/null || \
		{ $(PYTHON) -m venv .tools && .tools/bin/pip install --quiet uv; }
