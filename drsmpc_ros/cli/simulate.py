"""``drsmpc simulate``."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from drsmpc_ros.analysis import tables, wording
from drsmpc_ros.analysis.summary import Summary, summarize_study
from drsmpc_ros.cli import text
from drsmpc_ros.cli.arguments import problem_of
from drsmpc_ros.sim.montecarlo import Study, monte_carlo


def run(arguments: Namespace) -> Summary:
    problem, out = problem_of(arguments), arguments.out
    if out:
        out.mkdir(parents=True, exist_ok=True)
    study = monte_carlo(problem, arguments.runs, arguments.seed, arguments.workers)
    if out:
        write_studies(out, {problem.controller.tightening: study})
        tables.write_samples(out / "trajectories.csv", problem, study.examples)
    return summarize_study(study) | {"out": out and str(out)}


def write_studies(out: Path, studies: Mapping[str, Study]) -> None:
    from drsmpc_ros.analysis import figures

    (out / "trajectories.png").write_bytes(figures.fans(studies))
    if next(iter(studies.values())).problem.constraints:
        (out / "violations.png").write_bytes(figures.violations(studies))
        tables.write_violations(out / "violations.csv", studies)


def headline(summary: Summary) -> str:
    runs = f"{summary['runs']} runs of " if summary["runs"] > 1 else ""
    return "{problem}: {0}{steps} steps, {noise} noise, seed {seed}".format(runs, **summary)


def show_outcome(summary: Summary, *more: list[str]) -> None:
    if summary["constraints"]:
        text.table(wording.violation_table(summary))
    text.table([["strategy", wording.strategies(summary)], ["cost", wording.cost(summary)], *more])


def show(summary: Summary) -> None:
    text.say(headline(summary), wording.settings(summary))
    show_outcome(summary)
    if stuck := summary["runs_ending_in_recovery"]:
        text.notes("Warning", [f"{stuck} of {summary['runs']} runs ended in recovery"])
    text.notes("Figures and CSV", filter(None, [summary["out"]]))
