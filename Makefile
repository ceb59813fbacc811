BIN := .venv/bin
WORKERS ?= 2

.PHONY: help setup demo lint test

help:
	@echo "make demo   train MNIST over the emulated air, into a new folder under runs/"
	@echo "make test   run ruff, mypy, import-linter and pytest"
	@echo "make setup  only install; the other two do so when it is needed"

setup:
	@bash scripts/setup.sh

demo: setup
	$(BIN)/airfl run demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -n $(WORKERS) --dist worksteal
