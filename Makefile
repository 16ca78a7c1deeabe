PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test coverage lint firmware twin bench soak fuzz docs reference examples

run: .venv/.base
	$(BIN)/llrf-emu serve $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n 2 $(ARGS)

# Compiled code leaves no trace, so the report leaves the kernel out. The reference stands for it.
coverage: .venv/.dev
	$(BIN)/pytest -n 2 --cov --cov-report=term --cov-report=html:build/coverage $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

firmware: .venv/.hdl
	$(BIN)/python examples/firmware.py

twin: .venv/.place
	$(BIN)/python benchmarks/twin.py $(ARGS)

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(ARGS)

soak: .venv/.bench
	$(BIN)/python benchmarks/soak.py $(ARGS)

fuzz: .venv/.fuzz
	$(BIN)/python tests/fuzz.py -max_total_time=120 -artifact_prefix=.venv/

docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

examples: .venv/.dev
	$(BIN)/python docs/snippets.py
	$(BIN)/python docs/diagrams.py
	$(BIN)/python docs/screenshots.py

reference: .venv/.base
	$(BIN)/python docs/generate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
