"""do-mpc on the same plant, cost and horizon: nominal MPC, which bounds no risk."""

import warnings
from collections.abc import Callable

import numpy as np

from drsmpc_ros import Problem
from drsmpc_ros.design.design import assemble
from drsmpc_ros.numerics.arrays import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # About its optional features.
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")


def nominal_mpc(problem: Problem) -> Callable[[], Callable[[Array], object]]:
    """Calling the result starts a run, and gives the function of one tick.

    Every constraint must be on one state or one input.
    """
    model = do_mpc.model.Model("discrete")
    x, u = (
        model.set_variable("_x", "x", (problem.n, 1)),
        model.set_variable("_u", "u", (problem.m, 1)),
    )
    model.set_rhs("x", problem.A @ x + problem.B @ u)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = problem.horizon, problem.dt
    mpc.settings.supress_ipopt_output()
    error, u = model.x["x"] - problem.reference, model.u["u"]
    mpc.set_objective(
        mterm=error.T @ assemble(problem).feedback.S @ error,
        lterm=error.T @ problem.Q @ error + u.T @ problem.R @ u,
    )
    mpc.set_rterm(u=np.zeros(problem.m))
    for c in problem.constraints:
        name, row = ("x", c.state) if c.state.any() else ("u", c.input)
        mpc.bounds["lower", f"_{name}", name, int(row.argmax())] = c.min
        mpc.bounds["upper", f"_{name}", name, int(row.argmax())] = c.max
    mpc.setup()

    def start() -> Callable[[Array], object]:
        mpc.reset_history()
        mpc.x0 = np.array(problem.simulation.x0)
        mpc.set_initial_guess()
        return lambda state: mpc.make_step(state[:, None])

    return start
