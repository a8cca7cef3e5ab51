PROBLEM ?= two_mass

.PHONY: demo test lint soak bench results

demo:
	@scripts/env drsmpc demo "$(PROBLEM)" --record "runs/$$(date +%Y-%m-%d_%H-%M-%S)"

test: lint
	scripts/env pytest

lint:
	scripts/env ruff check
	scripts/env ruff format --check
	scripts/env mypy

soak:
	scripts/env pytest -m soak -s

bench:
	scripts/env python -m pip install --quiet -r requirements/bench.txt
	scripts/env python -m benchmark $(ONLY)

results:
	scripts/env python scripts/results.py
