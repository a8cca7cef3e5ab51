"""The report on a recording, as one HTML page that needs no other file."""

from base64 import b64encode
from pathlib import Path

import jinja2

from drsmpc_ros.analysis.render import phrases, recording_plots
from drsmpc_ros.analysis.statistics import Summary
from drsmpc_ros.analysis.verdict import JUDGED_ON
from drsmpc_ros.bag.recording import Recording
from drsmpc_ros.problem.file import dump_problem


def render_report(recording: Recording, summary: Summary) -> str:
    drawn = [recording_plots.trajectories, recording_plots.cost, recording_plots.timing]
    if (recording.run.status >= 0).any():
        drawn.append(recording_plots.strategies)
    if summary["tracking_error"]:
        drawn.append(recording_plots.tracking)
    if recording.paired.any():
        drawn.append(recording_plots.residuals)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        summary=summary,
        words=phrases,
        judged_on=JUDGED_ON[summary["judged_on"]],
        broken=summary["diverged"]
        or any(c["verdict"] == "over" or c["broken_at_end"] for c in summary["constraints"]),
        doubtful=summary["warnings"]
        or any(c["verdict"] != "within" for c in summary["constraints"]),
        images={chart.__name__: b64encode(chart(recording)).decode() for chart in drawn},
        problem=dump_problem(recording.problem),
    )
