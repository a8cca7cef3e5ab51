"""What a recording shows, as plain data and in words."""

import numpy as np

from drsmpc_ros.analysis.statistics import Summary, finite, summarize, timing
from drsmpc_ros.bag.recording import Recording
from drsmpc_ros.sim.tally import Tally


def gaps(recording: Recording) -> np.ndarray:
    """The number of ticks missed after each tick but the last."""
    return (np.rint(np.diff(recording.run.time) / recording.problem.dt) - 1).clip(min=0).astype(int)


def findings(recording: Recording) -> Summary:
    run, audit, missed = recording.run, recording.audit, gaps(recording)
    summary = summarize(Tally.of(run, audit), audit.design)
    ratios, excessive = audit.noise_ratios(recording.residuals)
    for constraint, ratio in zip(summary["constraints"], ratios, strict=True):
        constraint["noise_ratio"] = finite(ratio)
    summary |= {
        "bag": str(recording.path),
        "state_topic": recording.topics.state,
        "command_topic": recording.topics.command,
        "duration": float(run.time[-1] + recording.problem.dt),
        "solve_time": timing(run.solve_time),
        "latency": timing(recording.latency),
        "gaps": int(np.count_nonzero(missed)),
        "missed_ticks": int(missed.sum()),
        "safe_commands": recording.safe_commands,
        "noise_exceeded": bool(excessive.any()),
    }
    return summary | {
        "verdict": _verdict(summary),
        "warnings": _cautions(summary) + recording.warnings,
    }


def _verdict(summary: Summary) -> str:
    def listed(verdict: str) -> str:
        return "; ".join(
            f"{c['name']} was violated in {c['rate']:.1%} of ticks, "
            f"at a risk of {100 * c['risk']:g}%"
            for c in summary["constraints"]
            if c["verdict"] == verdict
        )

    if over := listed("over"):
        return f"A risk bound was broken: {over}."
    if unclear := listed("unclear"):
        return f"The recording is too short to tell: {unclear}, which may be chance."
    if not summary["constraints"]:
        return "The problem has no constraints to violate."
    kept = f"Every constraint stayed within its risk over {summary['steps']} ticks"
    if summary["noise_exceeded"]:
        return f"{kept}, but the noise was larger than declared, so that was not guaranteed."
    return f"{kept}."


def _cautions(summary: Summary) -> list[str]:
    cautions = []
    if summary["noise_exceeded"]:
        ratio = max(c["noise_ratio"] or 0 for c in summary["constraints"])
        cautions.append(
            f"The residuals are up to {ratio:.2g} times the declared noise, so the risk bound does "
            "not hold. `drsmpc identify` estimates the real noise."
        )
    if ticks := summary["statuses"]["recovery"]:
        still = ", and it still was at the end" if summary["runs_ending_in_recovery"] else ""
        cautions.append(
            f"For {ticks} ticks the controller was in recovery, with no risk bound{still}."
        )
    if ticks := summary["saturated"]:
        cautions.append(f"{ticks} commands were cut to the saturation.")
    if ticks := summary["missed_ticks"]:
        cautions.append(f"{ticks} ticks lack a state or a command, in {summary['gaps']} gaps.")
    return cautions
