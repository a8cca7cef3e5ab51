"""A textbook MPC in cvxpy, and seeded tasks on which to hold ours against it.

It knows the reference over its horizon. The named signals are measured from their references, and
all others from the steady state of least effort that goes with those. Its terminal cost is LQR's,
and it has no terminal set. It shares no code with the package.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are

from drsmpc_ros import Controller, Problem

PLANTS = ("cart", "spring", "tanks", "heaters", "spare inputs")
SHAPES = ("setpoint", "steps", "ramp", "wave")
TICKS = 120


@dataclass
class Task:
    """``values`` has a row for each tick, and a column for each of the ``named`` states."""

    problem: Problem
    named: list[int]
    values: np.ndarray

    def steady(self):
        """The state and input that go with each row of values."""
        p, size = self.problem, self.problem.n + self.problem.m
        balance = np.block([[p.A - np.eye(p.n), p.B], [np.eye(size)[self.named]]])
        effort = np.diag(np.append(np.zeros(p.n), np.diag(p.R)))
        kkt = np.block([[effort, balance.T], [balance, np.zeros((len(balance),) * 2)]])
        return np.hsplit(self.values @ np.linalg.inv(kkt)[:size, size + p.n :].T, [p.n])

    def cost(self, command):
        """Of the closed loop under ``command(x, tick)``, without noise."""
        p, (xs, us), x, total = self.problem, self.steady(), np.zeros(self.problem.n), 0.0
        for k in range(TICKS):
            u = command(x, k)
            total += (x - xs[k]) @ p.Q @ (x - xs[k]) + (u - us[k]) @ p.R @ (u - us[k])
            x = p.A @ x + p.B @ u
        return total

    def bites(self, cost):
        """Whether the bounds and the saturation have raised this cost of the textbook's by half."""
        return bool(cost > 1.5 * self.cost(self._without_bounds()))

    def _without_bounds(self):
        """The commands of LQ tracking that knows the whole reference, and heeds no bound."""
        p, (xs, us) = self.problem, self.steady()
        P = solve_discrete_are(p.A, p.B, p.Q, p.R)
        move, costate, ahead = np.linalg.solve(p.R + p.B.T @ P @ p.B, p.B.T), np.zeros(p.n), {}
        K = -move @ P @ p.A
        for k in reversed(range(len(xs) - 1)):
            pull = costate + P @ (xs[k] - xs[k + 1])
            ahead[k], costate = -move @ pull, (p.A + p.B @ K).T @ pull
        return lambda x, k: us[k] + K @ (x - xs[k]) + ahead[k]

    def ours(self, statuses):
        """The commands of our controller. Its statuses are added to that set."""
        controller, names = Controller(self.problem), [self.problem.states[i] for i in self.named]
        controller.set_trajectory(dict(zip(names, self.values.T, strict=True)))

        def command(x, _):
            step = controller.step(x)
            statuses.add(step.status)
            return step.u

        return command

    def textbook(self):
        """Its commands. Bounds on states are soft, at a price that keeps them wherever it can."""
        p, N, (xs, us) = self.problem, self.problem.horizon, self.steady()
        x, u = cp.Variable((N + 1, p.n)), cp.Variable((N, p.m))
        start, x_ref, u_ref = cp.Parameter(p.n), cp.Parameter(x.shape), cp.Parameter(u.shape)
        P = np.linalg.cholesky(solve_discrete_are(p.A, p.B, p.Q, p.R) + 1e-12 * np.eye(p.n))
        cost = cp.sum_squares((x - x_ref)[:N] @ np.sqrt(p.Q)) + cp.sum_squares((x - x_ref)[N] @ P)
        cost += cp.sum_squares((u - u_ref) @ np.sqrt(p.R))
        for c in p.constraints:
            value = x[1:] @ c.state
            cost += 1e3 * cp.sum(cp.pos(value - c.max) + cp.pos(c.min - value))
        limits = [u >= np.tile(p.input_min, (N, 1)), u <= np.tile(p.input_max, (N, 1))]
        model = [x[0] == start, x[1:] == x[:N] @ p.A.T + u @ p.B.T]
        program = cp.Problem(cp.Minimize(cost), model + limits)

        def command(state, k):
            start.value, x_ref.value, u_ref.value = state, xs[k : k + N + 1], us[k : k + N]
            program.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
            return u.value[0]

        return command


def task(plant, shape, seed):
    """References reach to 1 or so. Bounds and saturation are drawn to bite, and mostly do."""
    rng = np.random.default_rng([PLANTS.index(plant), SHAPES.index(shape), seed])
    draw, horizon = rng.uniform, int(rng.integers(15, 31))
    named, low, high, bands = [0], -1.0, 1.0, {"x1": (-draw(0.7, 1.3), draw(0.7, 1.3))}
    if plant in ("cart", "spring"):
        A, B = [[0, 1], [-draw(0.5, 2) * (plant == "spring"), -draw(0.1, 1)]], [0, 1]
        Q, high = [1, rng.choice([0, 0.02])], draw(0.8, 2.5)
        low, bands["x2"] = -high, (-(speed := draw(0.5, 1.2)), speed)
    elif plant == "tanks":
        a, b = draw(0.5, 2, 2)
        A, B, Q, low, high = [[-a, a], [0, -b]], [0, b], [1, 0], 0.0, draw(0.9, 2)
    elif plant == "heaters":
        a, c = draw(0.5, 1), draw(0.1, 0.3)
        A, B, Q, named = [[-a - c, c], [c, -a - c]], np.diag(draw(0.7, 1.3, 2)), [1, 1], [0, 1]
        low, high = 0.0, draw(0.7, 1.5)
    else:
        A, B, Q = [[-draw(0.3, 1), 1], [0, -draw(1, 2)]], [[draw(0.3, 1), 0], [0, 1]], [1, 0]
        B[1][1], low, high = rng.choice([-1, 1]), 0.0, draw(0.3, 1, 2)

    def values():
        t, size = 0.1 * np.arange(TICKS + horizon + 1), draw(0.6, 1.5)
        if shape == "setpoint":
            return size + 0 * t
        if shape == "steps":
            return size * draw(0.1, 1, 4)[(t // 4).astype(int)]
        if shape == "ramp":
            return size * np.clip((t - 1) / draw(1, 5), 0, 1)
        wave = np.sin(draw(0.5, 1.6) * t)
        return size * (wave if plant in ("cart", "spring") else wave**2)

    problem = Problem(
        A=A,
        B=B,
        discretization="zoh",
        dt=0.1,
        horizon=horizon,
        Q=Q,
        R=10 ** draw(-3, -1),
        noise_std=1e-6,
        constraints=[{"state": s, "min": a, "max": b, "risk": 0.1} for s, (a, b) in bands.items()],
        saturation={"min": low, "max": high},
    )
    return Task(problem, named, np.transpose([values() for _ in named]))
