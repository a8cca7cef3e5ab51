"""``drsmpc check``."""

from argparse import Namespace

from drsmpc_ros.analysis.check import check
from drsmpc_ros.analysis.render import phrases
from drsmpc_ros.analysis.statistics import Summary
from drsmpc_ros.cli import terminal
from drsmpc_ros.cli.arguments import problem_of


def run(arguments: Namespace) -> Summary:
    return check(problem_of(arguments))


def show(summary: Summary) -> None:
    states, inputs, target = summary["states"], summary["inputs"], summary["target"]
    terminal.say(
        f"{summary['problem']}: states {', '.join(states)}; inputs {', '.join(inputs)}; "
        f"dt {summary['dt']:g} s; horizon {summary['horizon']}",
        phrases.settings(summary),
    )
    if summary["constraints"]:
        header = ["constraint", "bounds", "risk", "std", "tightened to", "noise takes"]
        terminal.table([header, *map(_constraint_row, summary["constraints"])])
    poles = [
        f"{re:.4g} ± {im:.4g}j" if im else f"{re:.4g}" for re, im in summary["poles"] if im >= 0
    ]
    noise = summary["largest_noise"]
    terminal.table(
        [
            *(
                [f"gain of {name}", terminal.numbers(row, digits=4)]
                for name, row in zip(inputs, summary["gain"], strict=True)
            ),
            ["poles", ", ".join(poles)],
            ["tr(SW)", f"{summary['cost_bound']:.4g}"],
            ["x0", "feasible" if summary["x0"]["feasible"] else "not feasible"],
            ["steady state", terminal.numbers(target["state"] + target["input"], states + inputs)],
            [
                "largest noise",
                f"{noise['factor']:.3g} × the declared std: "
                + terminal.numbers(noise["std"], digits=3)
                if noise["factor"]
                else "no limit found",
            ],
        ]
    )
    terminal.notes("Warning", summary["warnings"])


def _constraint_row(c: Summary) -> list[str]:
    share = c["noise_share"]
    return [
        c["name"],
        phrases.band(c["min"], c["max"]),
        phrases.percent(c["risk"]),
        f"{c['std']:.3g}",
        phrases.band(c["tightened_min"], c["tightened_max"], c["back_off"]),
        f"{c['back_off']:.3g} off the bound" if share is None else phrases.percent(share),
    ]
