# Each target first makes .venv, or brings it up to date. `make PYTHON=/path/to/python3.12 ...`
# chooses the interpreter, and ARGS is passed on: make run ARGS="case=mandel".
BIN := .venv/bin

.PHONY: run test lint setup pins

run: setup
	$(BIN)/python -m mpet_app $(ARGS)

test: setup
	$(BIN)/python -m pytest --numprocesses=auto --dist=worksteal $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

setup:
	@PYTHON="$(PYTHON)" sh .ci/setup

pins:
	{ echo '# The versions that `make` installs. `make pins` rewrites this file from .venv.'; \
	  $(BIN)/python -m pip freeze --exclude-editable; } > constraints.txt
