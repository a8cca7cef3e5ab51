"""The steady states that the plant can be held in, and the one nearest a reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from drsmpc_ros.design.feedback import Loop
from drsmpc_ros.design.tube import Tube
from drsmpc_ros.errors import EmptySetError
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.numerics.daqp import nearest_point
from drsmpc_ros.numerics.linalg import balance, root, triangular, unit_directions

# Steady states stay this share inside the tightened bands, which makes the terminal set finite.
_INSET = 1e-3
# A target this many times further from the operating point than its reference deserves a warning.
_FAR_OUT = 20


@dataclass(frozen=True, eq=False)
class Target:
    """The steady ``state`` and ``input`` held for a ``reference``, and whether they meet it.

    ``warning`` is empty unless the target is not what the author of the reference will expect.
    """

    reference: Array
    state: Array
    input: Array
    reached: bool
    warning: str
    theta: Array


class SteadyStates:
    """Under ``u = K x + θ`` the plant settles, so the constant ``θ`` names every steady state.

    ``state``, ``input`` and ``rows`` are maps of ``(θ, 1)``. The admissible steady states keep
    ``rows`` between ``lower`` and ``upper``.
    """

    def __init__(self, loop: Loop, tube: Tube) -> None:
        self._loop = loop
        model, m = loop.model, loop.problem.m
        balanced, scale = balance(np.eye(len(loop.A_K)) - loop.A_K)
        forcing = np.column_stack([model.B, model.drift]) / scale[:, None]
        self.state = scale[:, None] * np.linalg.solve(balanced, forcing)
        self.input = loop.K @ self.state + np.eye(m, m + 1)
        self.rows = model.on_state @ self.state + model.on_input @ self.input
        # What cancels to rounding is zero, such as the steady velocity of an integrator.
        size = np.sqrt(np.abs(np.diag(loop.reach)))
        largest = (np.abs(self.state[:, :m]) / np.where(size > 0, size, np.inf)[:, None]).max(0)
        rounding = np.outer(np.abs(loop.rows) @ size, largest) + np.abs(model.on_input)
        self.rows[:, :m][np.abs(self.rows[:, :m]) < 1e-11 * rounding] = 0.0

        inset = _INSET * np.minimum(tube.unit, (tube.upper[-1] - tube.lower[-1]) / 2)
        self.lower, self.upper = tube.lower[-1] + inset, tube.upper[-1] - inset

        # ``distance`` maps (θ, 1) to a vector whose square is x'Sx + u'Ru, from the operating
        # point. It is definite in θ even where S is singular.
        rest = np.concatenate([model.rest, loop.problem.rest_input])
        away = np.vstack([self.state, self.input]) - np.outer(rest, np.eye(m + 1)[m])
        self.distance = np.vstack([root(loop.S) @ away[:-m], root(model.R) @ away[-m:]])
        # In the coordinates η, with (θ, 1) = from_eta (η, 1), that distance is |η| and a constant.
        triangle = triangular(self.distance)[:m]
        self.from_eta = np.eye(m + 1)
        self.from_eta[:m] = np.linalg.solve(
            triangle[:, :m], np.column_stack([np.eye(m), -triangle[:, m]])
        )
        # The rows as maps of (η, 1), and their bounds, each in its own unit.
        self._table = self.rows @ self.from_eta / tube.unit[:, None]
        self._lower, self._upper = self.lower / tube.unit, self.upper / tube.unit
        if self.least(np.zeros(m), np.eye(m)) is None:
            raise self._conflict()

    def nearest(self, reference: Array) -> Target:
        """The admissible steady state nearest ``reference``, as ``S`` measures distance.

        NaN leaves a state free. Among equals, the one nearest the operating point wins.
        """
        problem = self._loop.problem
        named = np.flatnonzero(~np.isnan(reference))
        weight = root(self.weight[np.ix_(named, named)])
        miss = weight @ self.state[named] @ self.from_eta
        miss[:, -1] -= weight @ reference[named]
        point = self.from_eta @ np.append(self._closest(miss[:, :-1], miss[:, -1]), 1.0)
        state = (self.state @ point)[: problem.n]
        error, asked = (
            np.linalg.norm(weight @ (reference - other)[named])
            for other in (state, problem.rest_state)
        )
        floor = 1e-9 * (np.linalg.norm(weight @ state[named]) + np.sqrt(self._loop.cost_bound))
        moved = np.linalg.norm(root(self.weight)[:, : problem.n] @ (state - problem.rest_state))
        reached, warning = bool(error <= 1e-4 * asked + floor), ""
        if not reached:
            warning = (
                "the reference cannot be held as a steady state within the tightened bounds; the "
                f"nearest that can has {self._spell(state, named)}"
            )
        elif moved > _FAR_OUT * asked > floor:
            free = self._spell(state, np.flatnonzero(np.isnan(reference)))
            warning = (
                "the reference cannot be held as a steady state anywhere near the operating point, "
                f"only with {free}; the plant will be driven there unless you bound these states"
            )
        u = frozen(self.input @ point)
        return Target(reference, frozen(state), u, reached, warning, point[:-1])

    def _spell(self, state: Array, indices: np.ndarray) -> str:
        shown = np.where(np.abs(state) > 1e-12 * np.abs(state).max(), state, 0.0)
        return ", ".join(f"{self._loop.problem.states[i]} = {shown[i]:.4g}" for i in indices)

    @cached_property
    def weight(self) -> Array:
        """``S``, with a little weight on every state so that none is beyond a reference's say."""
        reach = np.diag(self._loop.reach)
        return self._loop.S + 1e-6 * np.diag(1 / np.where(reach > 0, reach, np.inf))

    def _closest(self, M: Array, c: Array) -> Array:
        """The admissible ``η`` that minimises ``|M η + c|``, and then ``|η|``."""
        m = M.shape[1]
        size = np.linalg.norm(M, 2) if M.size else 0.0
        if size < 1e-10:
            M, c, size = np.zeros((1, m)), np.zeros(1), 1.0
        best = -np.linalg.pinv(M, 1e-9) @ c
        exact = self.least(best, null_space(M, 1e-9))
        if exact is not None:
            return exact
        # Out of reach. The second aim becomes a slight pull, so that one solve does both.
        directions = unit_directions(M / size)
        home = self.least(np.zeros(m), np.eye(m))
        assert home is not None
        # A reference so far away that rounding hides the bounds is brought closer.
        span = np.abs(self._table[:, :m] @ (best - home)).max()
        for share in 1e-2 ** np.arange(10) / max(1.0, span / 1e8):
            found = self.least(home + share * (best - home), directions)
            if found is not None:
                return found
        return home

    def least(self, start: Array, directions: Array, rows: list[int] | None = None) -> Array | None:
        """The admissible ``η = start + directions y`` of least ``|y|``, if there is one."""
        keep = slice(None) if rows is None else rows
        table, lower, upper = self._table[keep], self._lower[keep], self._upper[keep]
        values = table @ np.append(start, 1.0)
        y = nearest_point(table[:, :-1] @ directions, lower - values, upper - values)
        if y is None:
            return None
        eta = start + directions @ y
        values = table @ np.append(eta, 1.0)
        return eta if ((lower - 1e-7 <= values) & (values <= upper + 1e-7)).all() else None

    def _conflict(self) -> EmptySetError:
        """Names a smallest set of rows that no steady state meets."""
        problem = self._loop.problem
        rows = list(range(len(self.rows)))
        for row in list(rows):
            others = [other for other in rows if other != row]
            if self.least(np.zeros(problem.m), np.eye(problem.m), others) is None:
                rows = others
        places = [c.place for c in problem.constraints] + ["saturation"] * problem.m
        bands = " and ".join(f"[{self.lower[i]:.4g}, {self.upper[i]:.4g}]" for i in rows)
        return EmptySetError(
            ", ".join(places[i] for i in rows),
            f"no steady state of the plant lies within {bands}, which is what the noise leaves of "
            "the bounds. Widen them, raise the risk, or check the model.",
            problem.source,
        )
