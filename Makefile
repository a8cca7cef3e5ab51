PROBLEM ?= two_mass

.PHONY: demo test lint soak bench results

demo:
	@scripts/env drsmpc demo "$(PROBLEM)" --record "runs/$$(date +%Y-%m-%d_%H-%M-%S)"

test: lint
	scripts/env python -m pytest -n 3

lint:
	scripts/env python -m ruff check
	scripts/env python -m ruff format --check
	scripts/env python -m mypy
	scripts/env lint-imports --no-cache --no-logo

soak:
	scripts/env python -m pytest -m soak -s

bench:
	scripts/env scripts/bench $(ONLY)

results:
	scripts/env python scripts/results.py
