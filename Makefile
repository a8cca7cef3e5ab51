PROBLEM ?= two_mass

.PHONY: demo test lint soak bench results

demo:
	@scripts/env drsmpc demo "$(PROBLEM)" --record "runs/$$(date +%Y-%m-%d_%H-%M-%S)"

# Fast DDS can crash a worker as it tears a node down. Only such a test gets a second try.
test: lint
	scripts/env python -m pytest -n 3 --reruns 1 --only-rerun "crashed while running"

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
