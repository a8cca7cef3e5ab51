"""Our whole tick beside one solve of the fastest nominal MPCs, all called from Python.

The peers get the same plant, cost, horizon and bounds, untightened, and the same states. Their
error is that of the first command, from an accurate solution of that nominal problem.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cvxpy as cp
import numpy as np
import tinympc
from cvxpygen import cpg

from benchmark.common import table, timed
from drsmpc_ros import Controller, Problem, load_problem
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root
from drsmpc_ros.sim.run import simulate

RUNS, STEPS, PASSES = 10, 100, 10
RHOS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_LOOSE = 1e3
Tick = Callable[[Array], Array]


def box(problem: Problem) -> Array:
    """The lower and upper bounds of the states and inputs. Each constraint must be on just one."""
    bounds = np.outer([-_LOOSE, _LOOSE], np.ones(problem.n + problem.m))
    for c in problem.constraints:
        bounds[:, np.append(c.state, c.input).argmax()] = np.clip([c.min, c.max], -_LOOSE, _LOOSE)
    return bounds


def nominal_program(problem: Problem, S: Array) -> cp.Problem:
    n, N = problem.n, problem.horizon
    x, u = cp.Variable((n, N + 1), name="x"), cp.Variable((problem.m, N), name="u")
    error, (low, high) = x - problem.reference[:, None], box(problem)[:, :, None]
    terms = root(problem.Q) @ error[:, :N], root(problem.R) @ u, root(S) @ error[:, N]
    both = cp.vstack([x[:, 1:], u])
    bounded = np.flatnonzero(low[:, 0] > -_LOOSE), np.flatnonzero(high[:, 0] < _LOOSE)
    return cp.Problem(
        cp.Minimize(sum(map(cp.sum_squares, terms))),
        [
            x[:, 0] == cp.Parameter(n, name="start"),
            x[:, 1:] == problem.A @ x[:, :N] + problem.B @ u,
            both[bounded[0]] >= low[bounded[0]],
            both[bounded[1]] <= high[bounded[1]],
        ],
    )


def accurate(program: cp.Problem, x: Array) -> Array:
    program.param_dict["start"].value = x
    program.solve(solver=cp.CLARABEL)
    u = program.var_dict["u"]
    return np.full(u.shape[0], np.nan) if u.value is None else u.value[:, 0]


def tiny(problem: Problem, rho: float) -> Tick:
    n, N, solver = problem.n, problem.horizon + 1, tinympc.TinyMPC()
    matrices = (np.array(M) for M in (problem.A, problem.B, problem.Q, problem.R))
    solver.setup(*matrices, N, rho=rho, abs_pri_tol=1e-3, abs_dua_tol=1e-3, max_iter=1000)
    low, high = np.repeat(box(problem)[:, :, None], N, axis=2)
    low[:n, 0], high[:n, 0] = -_LOOSE, _LOOSE
    solver.set_bound_constraints(low[:n], high[:n], low[n:, 1:], high[n:, 1:])
    solver.set_x_ref(np.array(problem.reference))

    def tick(x: Array) -> Array:
        solver.set_x0(x)
        return solver.solve()["controls"]

    return tick


def generated(program: cp.Problem, name: str) -> Tick:
    """Straight through the compiled module, which is much quicker than through cvxpy."""
    cpg.generate_code(program, code_dir=name, solver="OSQP", prefix=name)
    module: Any = import_module(f"{name}.cpg_module")
    changed, values = (
        getattr(module, f"{name}_cpg_updated")(),
        getattr(module, f"{name}_cpg_params")(),
    )
    changed.start, m = True, program.var_dict["u"].shape[0]

    def tick(x: Array) -> Array:
        values.start = x.tolist()
        return module.solve(changed, values).cpg_prim.u[:m]

    return tick


@contextmanager
def quietly_in(folder: str) -> Iterator[None]:
    """The code generator works in the current folder, and TinyMPC prints at each solve."""
    sys.stdout.flush()
    saved, home = os.dup(1), Path.cwd()
    os.chdir(folder)
    sys.path.append(folder)
    with Path(os.devnull).open("w") as nothing:
        os.dup2(nothing.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(saved, 1)
            os.chdir(home)


def measure() -> list[list[object]]:
    rows = []
    for name in ("two_mass", "quadcopter"):
        problem = load_problem(name).with_options("simulation", steps=STEPS)
        ours = Controller(problem)
        runs = [simulate(ours, 0, run).x for run in range(RUNS)]
        states, program = np.vstack(runs), nominal_program(problem, ours.design.feedback.S)
        exact = np.array([accurate(program, x) for x in states])
        rho = min(RHOS, key=lambda rho: np.mean(timed(tiny(problem, rho), states)))
        peers = {
            f"TinyMPC, rho {rho:g}": tiny(problem, rho),
            "CVXPYgen (OSQP)": generated(program, name),
        }
        times: dict[str, list[float]] = {label: [] for label in ("ours", *peers)}
        for run in runs * PASSES:
            for label, tick in {"ours": ours.step, **peers}.items():
                timed(tick, runs[0])  # Refills the caches that the contender before has emptied.
                ours.reset()
                times[label] += timed(tick, run)
        own = np.percentile(times["ours"], [50, 99])
        for label, measured in times.items():
            figures, error = np.percentile(measured, [50, 99]), "–"
            if label in peers:
                commands = np.array([np.array(peers[label](x)) for x in states])
                error = f"{np.nanpercentile(np.abs(commands - exact).max(axis=1), 99):.1g}"
            rows.append([name, label, *figures, *(figures / own), error])
    return rows


def main() -> None:
    with TemporaryDirectory() as folder, quietly_in(folder):
        rows = measure()
    header = [
        "plant",
        "contender",
        "median (µs)",
        "99 %",
        "median / ours",
        "99 % / ours",
        "error, 99 %",
    ]
    table("One tick of ours against one nominal solve", header, rows)
