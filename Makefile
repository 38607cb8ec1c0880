PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# PyPI's Linux wheels of torch bring gigabytes of CUDA, which stackmort never uses. To get the CPU build, run
#   make demo TORCH="torch --index-url https://download.pytorch.org/whl/cpu"
TORCH ?= torch==2.13.0

.PHONY: demo test lint docs wheel-check

demo: $(VENV)/.installed
	$(BIN)/stackmort forecast --example denmark --sex female

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --dist loadgroup

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

# Builds the wheel from the sdist, and runs the main job from it outside the checkout.
wheel-check: $(VENV)/.installed-dev
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; python=$(abspath $(BIN))/python; \
	$$python -m build --outdir "$$work" . >/dev/null; \
	$$python -m pip install --quiet --no-deps --target "$$work/site" "$$work"/*.whl; \
	cd "$$work"; export PYTHONPATH="$$work/site"; \
	$$python -c "import stackmort; assert stackmort.__file__.startswith('$$work')"; \
	$$python -m stackmort forecast --example denmark --sex male --ages 60-80 --models lc,rh,apc,cbd,m6,m7

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(TORCH)
	$(BIN)/pip install -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -e ".[dev]"
	touch $@
