# Each target sets up .venv for itself. README.md gives the same commands for Windows.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: book test lint data clean

book: $(READY)
	rm -rf _build
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-book build . --warningiserror --keep-going

test: $(READY)
	$(BIN)/pytest --numprocesses 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check ipmbook tests benchmarks conftest.py book/_ext
	$(BIN)/python .ci/lint_chapters.py
	$(BIN)/mypy
	$(BIN)/lint-imports

data: $(READY)
	$(BIN)/python -c "import ipmbook; print(*ipmbook.datasets.download(), sep='\n')"

clean:
	rm -rf _build .venv

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
