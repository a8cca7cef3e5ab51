"""Counts and sums over runs, step by step."""

from dataclasses import dataclass, fields

import numpy as np

from drsmpc_ros.control.step import RECOVERY, STATUSES
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.rig.audit import Audit
from drsmpc_ros.sim.run import Run


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over ``runs`` runs: ``violations`` is steps × constraints and ``cost`` one per step."""

    runs: int
    violations: np.ndarray
    cost: Array
    strategies: np.ndarray
    statuses: np.ndarray
    saturated: int
    runs_with_recovery: int
    runs_ending_in_recovery: int

    @classmethod
    def of(cls, run: Run, audit: Audit) -> "Tally":
        recovering = run.status == STATUSES.index(RECOVERY)
        return cls(
            runs=1,
            violations=audit.violations(run.x, run.past, run.u).astype(np.int32),
            cost=run.stage_costs(audit.problem),
            strategies=np.bincount(run.strategy, minlength=3)[1:],
            statuses=np.bincount(run.status + 1, minlength=1 + len(STATUSES))[1:],
            saturated=int(run.saturated.sum()),
            runs_with_recovery=int(recovering.any()),
            runs_ending_in_recovery=int(recovering[-1]),
        )

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
