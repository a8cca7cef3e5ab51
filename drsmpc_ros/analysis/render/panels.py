"""What there is to plot of a run."""

from typing import NamedTuple

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.rig.audit import Audit
from drsmpc_ros.sim.run import Run


class Signal(NamedTuple):
    """``constraints`` indexes the constraints that bound exactly this signal."""

    name: str
    values: Array
    target: Array | None
    constraints: list[int]


def signals(audit: Audit, run: Run) -> list[Signal]:
    """Each state and input, then each constraint that bounds something else."""
    problem = audit.problem
    names = (*problem.states, *problem.inputs)
    columns = zip(
        names, [*run.x.T, *run.u.T], [*run.target_state.T, *run.target_input.T], strict=True
    )
    result = [Signal(name, values, target, []) for name, values, target in columns]
    constrained = audit.values(run.x, run.y, run.past, run.u)
    for i, constraint in enumerate(problem.constraints):
        row = np.append(constraint.state, constraint.input)
        if np.count_nonzero(row) == 1 and row.sum() == 1 and not constraint.on_change:
            result[int(row.argmax())].constraints.append(i)
        else:
            result.append(Signal(constraint.name, constrained[:, i], None, [i]))
    return result
