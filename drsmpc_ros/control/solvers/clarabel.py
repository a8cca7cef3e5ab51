"""Clarabel, an interior-point method."""

from math import inf

import clarabel
import numpy as np
from scipy import sparse

from drsmpc_ros.numerics.arrays import Array

# Clarabel takes no infinite bounds, and loses accuracy to huge ones.
_FAR = 1e9


class Clarabel:
    def __init__(self, M: Array) -> None:
        self._rows = np.vstack([M, -M])
        self._hessian = sparse.identity(M.shape[1], format="csc")
        self._kept = np.zeros(len(self._rows), dtype=bool)
        self._matrix = sparse.csc_matrix(self._rows[self._kept])
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_iter = 100
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10

    def solve(self, lower: Array, upper: Array, y: Array) -> float:
        bounds = np.concatenate([upper, -lower])
        kept = bounds < _FAR
        if (kept != self._kept).any():
            self._kept, self._matrix = kept, sparse.csc_matrix(self._rows[kept])
        cones = [clarabel.NonnegativeConeT(int(kept.sum()))]
        result = clarabel.DefaultSolver(
            self._hessian, np.zeros(len(y)), self._matrix, bounds[kept], cones, self._settings
        ).solve()
        solved = result.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        if not solved or not (self._rows @ result.x <= bounds + 1e-7).all():
            return inf
        y[:] = result.x
        return float(y @ y)

    def reset(self) -> None:
        """Every solve starts cold."""
