# Each target sets up .venv for itself. book/how-to/running.md gives the same commands for Windows.
# PYTHON names the interpreter to make it from. By default, the first that suits the pins.
BIN := .venv/bin
READY := .venv/.ready

.PHONY: book test test-slow site binder bench lint data clean

book: $(READY)
	rm -rf _build
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-book build . --warningiserror --keep-going

test: $(READY)
	$(BIN)/pytest --numprocesses 2 -m "not slow"

# Whole studies: long Markov chains, and all of COMPADRE.
test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 -m slow

# The built book, in Chromium.
site: $(READY)
	IPMBOOK_SITE=_build/html $(BIN)/pytest --numprocesses 2 tests/book/test_site.py

# Binder, rehearsed on this machine: every chapter, or those in CHAPTERS.
binder: $(READY)
	$(BIN)/python binder/rehearse.py $(CHAPTERS)

bench: $(READY)
	$(BIN)/python benchmarks/all.py

lint: $(READY)
	$(BIN)/python .ci/lint.py

data: $(READY)
	$(BIN)/python -c "import ipmbook; print(*ipmbook.datasets.download(), sep='\n')"

clean:
	rm -rf _build .venv

$(READY): requirements.txt pyproject.toml
	@if [ -n "$(PYTHON)" ] || ! sh .ci/find_python $(BIN)/python > /dev/null 2>&1; then \
		python="$$(sh .ci/find_python "$(PYTHON)")" && "$$python" -m venv --clear .venv; \
	fi
	$(BIN)/python -m pip install --quiet --only-binary :all: --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
