"""What the parts of the benchmark share."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

from drsmpc_ros import Problem, load_problem
from drsmpc_ros.problem.file import shipped_problems

_OTHER_PLANTS = Path(__file__).parents[1] / "test" / "data" / "plants"


def all_problems() -> list[Problem]:
    return [*map(load_problem, [*shipped_problems(), *sorted(_OTHER_PLANTS.glob("*.yaml"))])]


def timed(call: Callable[[Any], object], items: Iterable[Any]) -> list[float]:
    """The microseconds that each call took."""
    times = []
    for item in items:
        start = perf_counter()
        call(item)
        times.append(1e6 * (perf_counter() - start))
    return times


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
