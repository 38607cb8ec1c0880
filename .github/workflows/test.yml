name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  TORCH: torch --index-url https://download.pytorch.org/whl/cpu

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    steps:
      # The tests compare some files byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install ${{ env.TORCH }}
      - run: pip install -e ".[dev]"
      # The tests on Human Mortality Database files skip here, since those may not be redistributed.
      - run: python -m pytest -n auto --dist loadgroup

  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint docs wheel-check
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: cmdstan
          create-args: --override-channels --channel conda-forge cmdstan=2.39
      - run: STACKMORT_NO_SKIPS=1 .venv/bin/python -m pytest -m cmdstan
        shell: micromamba-shell {0}
