name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  CPU_TORCH: --index-url https://download.pytorch.org/whl/cpu

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    steps:
      # The tests compare some files byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: pip install torch ${{ env.CPU_TORCH }}
      - run: pip install -e ".[dev]"
      # The tests on Human Mortality Database files skip here, since those may not be redistributed.
      - run: python -m pytest -n auto --dist loadgroup

  lower-bounds:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python .ci/lower_bounds.py > lowest.txt
      - run: pip install "$(grep '^torch==' lowest.txt)" --no-deps ${{ env.CPU_TORCH }}
      - run: pip wheel --no-deps . && pip install --constraint lowest.txt stackmort-*.whl
      - run: python -m stackmort forecast --example denmark --sex both --models published
        working-directory: ${{ runner.temp }}

  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.14"
      - run: make lint docs TORCH="torch ${{ env.CPU_TORCH }}"
      - run: .venv/bin/python -m pytest -n auto tests/compatibility/notebooks.py
      - uses: mamba-org/setup-micromamba@v3
        with:
          environment-name: cmdstan
          create-args: --override-channels --channel conda-forge cmdstan=2.39
      - run: STACKMORT_NO_SKIPS=1 .venv/bin/python -m pytest -m cmdstan
        shell: micromamba-shell {0}
