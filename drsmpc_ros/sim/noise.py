"""Noise laws that have exactly the stated mean and covariance."""

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root
from drsmpc_ros.problem.problem import Problem

# The fewest degrees of freedom at which a sample covariance still has a finite variance.
_STUDENT_DEGREES = 5
# Draws are made in blocks of one size, so that a short run is the start of a longer one.
_BLOCK = 256


def standard(law: str, rng: np.random.Generator, shape: tuple[int, ...], skew: float) -> Array:
    """Independent draws of mean 0 and variance 1. ``skew`` is the skewness of ``two_point``."""
    if law == "gaussian":
        return rng.standard_normal(shape)
    if law == "laplace":
        return rng.laplace(0.0, math.sqrt(0.5), shape)
    if law == "uniform":
        return rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
    if law == "student_t":
        return rng.standard_t(_STUDENT_DEGREES, shape) * math.sqrt(1 - 2 / _STUDENT_DEGREES)
    # The values r and −1/r, where the first has probability 1 / (1 + r²).
    rare = math.copysign((abs(skew) + math.hypot(skew, 2)) / 2, skew)
    return np.where(rng.random(shape) < 1 / (1 + rare**2), rare, -1 / rare)


def draws(problem: Problem, stream: list[int], width: int) -> Iterator[Array]:
    """Endless blocks of standard draws under the problem's law."""
    rng, settings = np.random.default_rng(stream), problem.simulation
    while True:
        yield standard(settings.noise, rng, (_BLOCK, width), settings.skew)


def disturbances(problem: Problem, seed: int, run: int = 0) -> Iterator[Array]:
    """The endless ``w_0, w_1, …`` of one run, in state coordinates."""
    shape = root(problem.noise_covariance)
    for block in draws(problem, [seed, run], len(shape)):
        yield from (problem.noise_mean + block @ shape) @ problem.E.T


def biases(problem: Problem, seed: int, run: int = 0) -> Iterator[Array]:
    """The bias at each tick: the stated one, or else a walk as ``noise.bias`` describes it."""
    bias = problem.bias
    if problem.simulation.bias is not None:
        yield from repeat(problem.simulation.bias)
    blocks = draws(problem, [seed, run, 2], len(bias))
    latest = bias.std * next(blocks)[0]
    yield latest
    for block in blocks:
        walk = latest + np.cumsum(block * bias.drift * math.sqrt(problem.dt), axis=0)
        yield from walk
        latest = walk[-1]
