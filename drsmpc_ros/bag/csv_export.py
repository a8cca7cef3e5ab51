"""CSV files."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drsmpc_ros.control.step import STATUSES
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.audit import rate_interval
from drsmpc_ros.sim.montecarlo import Study
from drsmpc_ros.sim.run import Run


def write_samples(path: Path, problem: Problem, runs: Sequence[Run]) -> None:
    """One line per tick."""

    def lines(index: int, run: Run) -> Iterator[list[Any]]:
        numbers = np.column_stack(
            [run.time, run.x, run.u, run.target_state, run.stage_costs(problem)]
        )
        for line, strategy, status in zip(numbers, run.strategy, run.status, strict=True):
            yield [index, *line.tolist(), strategy or "", STATUSES[status] if status >= 0 else ""]

    targets = [f"target {name}" for name in problem.states]
    header = [
        "run",
        "time",
        *problem.states,
        *problem.inputs,
        *targets,
        "cost",
        "strategy",
        "status",
    ]
    _write(path, header, (line for i, run in enumerate(runs) for line in lines(i, run)))


def write_violations(path: Path, studies: Mapping[str, Study]) -> None:
    """One line per tightening, constraint and step, with the 95 % interval of the rate."""

    def lines(name: str, study: Study) -> Iterator[list[Any]]:
        runs = study.tally.runs
        for c, hits in zip(study.problem.constraints, study.tally.violations.T, strict=True):
            for step, (count, *ends) in enumerate(
                zip(hits, *rate_interval(hits, runs), strict=True)
            ):
                yield [name, c.name, step, runs, int(count), count / runs, *ends, c.risk]

    header = [
        "tightening",
        "constraint",
        "step",
        "runs",
        "violations",
        "rate",
        "low",
        "high",
        "risk",
    ]
    _write(path, header, (line for item in studies.items() for line in lines(*item)))


def write_sets(path: Path, axes: Sequence[str], sets: Mapping[str, Array]) -> None:
    """One line per vertex."""
    lines = ([name, *vertex] for name, vertices in sets.items() for vertex in vertices.tolist())
    _write(path, ["tightening", *axes], lines)


def _write(path: Path, header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, line) for line in lines)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str):
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell.item() if isinstance(cell, np.generic) else cell
