"""``drsmpc identify``."""

from argparse import Namespace

from drsmpc_ros.analysis.identify import identify
from drsmpc_ros.analysis.statistics import Summary
from drsmpc_ros.cli import terminal
from drsmpc_ros.cli.report import recording_of


def run(arguments: Namespace) -> Summary:
    return identify(recording_of(arguments))


def show(summary: Summary) -> None:
    terminal.say(
        f"{summary['problem']}: {summary['samples']} one-step residuals, with 95% intervals"
    )
    rows = [["state", "mean", "std", "declared std"]]
    for i, name in enumerate(summary["states"]):
        estimates = [
            "{:.4g} ({:.3g} to {:.3g})".format(summary[key][i], *summary[f"{key}_interval"][i])
            for key in ("mean", "std")
        ]
        rows.append([name, *estimates, f"{summary['declared_std'][i]:.4g}"])
    terminal.table(rows)
    terminal.notes("Warning", summary["warnings"])

    block = summary["noise"]
    terminal.say(
        "",
        f"Replace the file's whole `noise` section, E included, by this. The covariance is "
        f"{summary['margin']:.3g} times the estimate, to allow for the finite sample.",
        "",
        "noise:",
        *([f"  mean: {block['mean']}"] if "mean" in block else []),
        "  covariance:",
        *(f"    - {row}" for row in block["covariance"]),
        "",
    )
    terminal.say(_conclusion(summary))


def _conclusion(summary: Summary) -> str:
    if summary["verdict"] == "infeasible":
        return f"With this noise the problem is not feasible. {summary['reason']}"
    if summary["verdict"] == "unclear":
        return (
            "The recording is too short to tell whether the problem is feasible: the most noise "
            "that it can bear lies within the estimate's uncertainty. Record for longer. With the "
            f"margin, {summary['reason']}"
        )
    start = {
        "feasible": "",
        "unclear": ". The recording is too short to tell whether it is from x0",
        "infeasible": ", though not from x0",
    }
    return f"With this noise the problem is still feasible{start[summary['x0_verdict']]}."
