name: Check a change

on:
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: checks-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements.txt
      # Windows has no make, so these are the Makefile's steps.
      - run: "python -m pip install --only-binary :all: --requirement requirements.txt"
      - run: python -m pip install --no-deps --no-build-isolation --editable .
      - run: python .ci/lint.py
        env:
          PYTHONUTF8: "1" # import-linter draws boxes, which Windows's own encoding lacks.
      - run: python -m pytest --numprocesses 2 -m "not slow"
