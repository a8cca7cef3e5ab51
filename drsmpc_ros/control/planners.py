"""Which planner suits a QP."""

from collections.abc import Callable

from drsmpc_ros.control.contest import Contest, SoloContest
from drsmpc_ros.control.dense_planner import DenseContest
from drsmpc_ros.control.dense_qp import DenseQp
from drsmpc_ros.control.working_set_planner import working_set_contest
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.qp import Qp

# Up to this many rows times variables, the QP written out in full is the quicker.
_DENSE_ENTRIES = 300_000


def contest_maker(design: Design, qp: Qp, solver: str) -> Callable[[], Contest]:
    """Makes contests that share what they can."""
    if solver == "socp":
        from drsmpc_ros.control.cone_planner import ConePlanner

        return lambda: SoloContest(lambda carried: ConePlanner(design, qp, carried))
    size = qp.prediction.size
    if (len(qp) + size) * (size + qp.prediction.layout.size) > _DENSE_ENTRIES:
        return lambda: working_set_contest(qp, solver)
    dense = DenseQp(qp)
    return lambda: DenseContest(dense, solver)
