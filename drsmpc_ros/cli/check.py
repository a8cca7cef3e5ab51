"""``drsmpc check``."""

from argparse import Namespace

from drsmpc_ros.analysis import wording
from drsmpc_ros.analysis.check import check
from drsmpc_ros.analysis.summary import Summary
from drsmpc_ros.cli import text
from drsmpc_ros.cli.arguments import problem_of


def run(arguments: Namespace) -> Summary:
    return check(problem_of(arguments))


def show(summary: Summary) -> None:
    states, inputs, target = summary["states"], summary["inputs"], summary["target"]
    text.say(
        f"{summary['problem']}: states {', '.join(states)}; inputs {', '.join(inputs)}; "
        f"dt {summary['dt']:g} s; horizon {summary['horizon']}",
        wording.settings(summary),
    )
    if summary["constraints"]:
        header = ["constraint", "bounds", "risk", "std", "tightened to", "noise takes"]
        text.table([header, *map(_constraint_row, summary["constraints"])])
    poles = [
        f"{re:.4g} ± {im:.4g}j" if im else f"{re:.4g}" for re, im in summary["poles"] if im >= 0
    ]
    noise = summary["largest_noise"]
    text.table(
        [
            *(
                [f"gain of {name}", text.numbers(row)]
                for name, row in zip(inputs, summary["gain"], strict=True)
            ),
            ["poles", ", ".join(poles)],
            ["tr(SW)", f"{summary['cost_bound']:.4g}"],
            ["x0", "feasible" if summary["x0"]["feasible"] else "not feasible"],
            ["steady state", text.numbers(target["state"] + target["input"], states + inputs)],
            [
                "largest noise",
                f"{noise['factor']:.3g} × the declared std: {text.numbers(noise['std'])}"
                if noise["factor"]
                else "no limit found",
            ],
        ]
    )
    text.notes("Warning", summary["warnings"])


def _constraint_row(c: Summary) -> list[str]:
    share = c["noise_share"]
    return [
        c["name"],
        wording.band(c["min"], c["max"]),
        wording.percent(c["risk"]),
        f"{c['std']:.3g}",
        wording.band(c["tightened_min"], c["tightened_max"]),
        f"{c['back_off']:.3g} off the bound" if share is None else wording.percent(share),
    ]
