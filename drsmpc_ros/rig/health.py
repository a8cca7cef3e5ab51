"""What the controller reports about itself while it runs, in constant memory."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from drsmpc_ros.control.step import RECOVERY, SHIFTED, Step, filter_record
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.rig.audit import Audit, judge

# Steps are looked at in batches, which costs a tick little more than an append.
_BATCH = 50
_RESIDUAL_WINDOW = 200
# States fit dt if their usual spacing is within this factor of it.
_RATE_SLACK = 1.2


class Report(NamedTuple):
    """``warnings`` maps a fixed heading to a sentence. ``values`` are for display."""

    warnings: dict[str, str]
    values: dict[str, str]


class Health:
    """Totals run from construction. Warnings about events last for one `report`."""

    def __init__(self, audit: Audit, *, periodic: bool) -> None:
        self._audit, self._periodic = audit, periodic
        self._problem = audit.problem
        self.counts: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.latencies: deque[float] = deque(maxlen=1000)
        self.intervals: deque[float] = deque(maxlen=25)
        self._reported: Counter[str] = Counter()
        self._pending: list[tuple[Step, bool]] = []
        self._previous: list[Array] = []
        self._violations = np.zeros(len(self._problem.constraints), dtype=int)
        self._residuals: Array = np.zeros((0, self._problem.n))

    def record(self, step: Step, *, consecutive: bool) -> None:
        """``consecutive``: the state came one ``dt`` after that of the step before."""
        self._pending.append((step, consecutive))

    def digest(self, *, force: bool = False) -> None:
        """Take in the recorded steps once there are enough. Call it after the command is out."""
        if len(self._pending) < (1 if force else _BATCH):
            return
        steps, consecutive = zip(*self._pending, strict=True)
        self._pending.clear()
        self.counts.update(step.status for step in steps)
        self.counts.update(f"strategy {step.strategy}" for step in steps)
        self.counts.update(ticks=len(steps), saturated=sum(step.saturated for step in steps))
        x, planned = np.hsplit(
            np.array([filter_record(step)[0] for step in steps]), [self._problem.n]
        )
        actuators = self._audit.design.actuators
        past = actuators.share(planned.reshape(len(x), -1, len(actuators.effect))).reshape(
            len(x), -1
        )
        u = np.array([step.u for step in steps])
        table = np.hstack([x, past, u])
        cuts = [self._problem.n, -self._problem.m]
        self._violations += self._audit.violations(x, self._audit.outputs(x, past, u), past, u).sum(
            axis=0
        )

        table = np.vstack([*self._previous, table])
        paired = np.array(consecutive[len(steps) + 1 - len(table) :], dtype=bool)
        x, past, u = np.hsplit(table[:-1][paired], cuts)
        residuals = self._audit.residuals(x, past, u, table[1:, : cuts[0]][paired])
        self._residuals = np.vstack([self._residuals, residuals])[-_RESIDUAL_WINDOW:]
        self._previous = [table[-1]]

    def report(self) -> Report:
        self.digest(force=True)
        counts, ticks = self.counts, max(self.counts["ticks"], 1)
        counts["refused"] = self.refused.total()
        values = {
            "ticks": str(counts["ticks"]),
            "strategy 1 share": f"{counts['strategy 1'] / ticks:.3f}",
            "strategy 2 share": f"{counts['strategy 2'] / ticks:.3f}",
            **{
                key: str(counts[key])
                for key in (SHIFTED, RECOVERY, "saturated", "missed ticks", "timeouts", "refused")
            },
            **{f"refused: {reason}": str(count) for reason, count in self.refused.items()},
        }
        if self.latencies:
            values["latency median (ms)"] = f"{1e3 * np.median(self.latencies):.3f}"
            values["latency max (ms)"] = f"{1e3 * max(self.latencies):.3f}"
        recent, self._reported = counts - self._reported, counts.copy()
        warnings = {
            key: f"{recent[key]} {what}"
            for key, what in (
                (RECOVERY, "ticks in recovery, where the risk bound does not hold"),
                ("saturated", "commands cut to the saturation"),
                ("missed ticks", "ticks missed"),
                ("refused", "messages refused"),
            )
            if recent[key]
        }
        report = Report(warnings, values)
        self._report_rate(report)
        self._report_constraints(report, ticks)
        return report

    def _report_rate(self, report: Report) -> None:
        if len(self.intervals) < 5:
            return
        interval, dt = float(np.median(self.intervals)), self._problem.dt
        report.values["state interval (s)"] = f"{interval:.4g}"
        too_fast = interval < dt / _RATE_SLACK and not self._periodic
        if too_fast or interval > dt * _RATE_SLACK:
            cure = "; set `trigger` to timer" if too_fast else ""
            report.warnings["rate"] = (
                f"states arrive every {interval:.3g} s, but dt is {dt:g} s{cure}"
            )

    def _report_constraints(self, report: Report, ticks: int) -> None:
        ratios, excessive = self._audit.noise_ratios(self._residuals)
        for i, constraint in enumerate(self._problem.constraints):
            name, hits = constraint.name, int(self._violations[i])
            report.values[f"violation rate: {name}"] = f"{hits / ticks:.4f}"
            report.values[f"risk: {name}"] = f"{constraint.risk:g}"
            report.values[f"noise ratio: {name}"] = f"{ratios[i]:.2f}"
            if judge(hits, ticks, constraint.risk) == "over":
                report.warnings[f"risk: {name}"] = (
                    f"{name} is violated in {hits / ticks:.1%} of ticks, over its risk of "
                    f"{100 * constraint.risk:g}%"
                )
        if excessive.any():
            report.warnings["noise"] = (
                f"the residuals are up to {ratios.max():.2g} times the declared noise, so the "
                "risk bound no longer holds"
            )
