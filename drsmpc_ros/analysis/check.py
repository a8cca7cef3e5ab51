"""Does a problem work? All that can be said before any hardware moves."""

import math
from dataclasses import asdict

import numpy as np

from drsmpc_ros.analysis.feasibility import (
    horizon_for_x0,
    largest_noise_factor,
    longest_searched,
)
from drsmpc_ros.analysis.statistics import Summary, describe, finite
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.family import make_design
from drsmpc_ros.design.gain import shown_gain
from drsmpc_ros.design.targets import aim_of
from drsmpc_ros.problem.problem import Problem


def check(problem: Problem) -> Summary:
    design = make_design(problem)
    target = aim_of(design, problem.setpoint).target(design.given)
    gain = shown_gain(problem, design.actuators, design.plant, design.feedback.K)
    horizon, factor = horizon_for_x0(design), largest_noise_factor(problem)
    # Under delay K acts on the predicted state, and the remembered commands add poles at 0.
    poles = np.array(sorted(np.linalg.eigvals(design.feedback.A_K), key=abs))
    poles = poles[len(design.feedback.K) * problem.input_delay :]
    warnings = [target.warning] if target.warning else []
    if horizon != problem.horizon:
        warnings.append(_explain_x0(problem, horizon))
    if problem.controller.terminal == "paper":
        warnings.append("`terminal: paper` is not invariant, so feasibility can be lost on the way")
    if problem.controller.tightening == "gaussian":
        warnings.append("`tightening: gaussian` bounds the risk for Gaussian noise only")
    return {
        "problem": problem.name,
        "states": list(problem.states),
        "inputs": list(problem.inputs),
        "dt": problem.dt,
        "horizon": problem.horizon,
        "controller": asdict(problem.controller),
        "gain": gain.tolist(),
        "poles": [[pole.real, pole.imag] for pole in sorted(map(complex, poles), key=abs)[::-1]],
        "cost_bound": design.cost_bound,
        "constraints": [_band(design, i) for i in range(len(problem.constraints))],
        "x0": {
            "state": problem.simulation.x0.tolist(),
            "feasible": horizon == problem.horizon,
            "horizon_needed": horizon,
        },
        "target": {
            "state": target.state.tolist(),
            "input": target.input.tolist(),
            "reached": target.reached,
        },
        "largest_noise": {
            "factor": finite(factor),
            "std": (factor * np.sqrt(np.diag(problem.noise_covariance))).tolist()
            if math.isfinite(factor)
            else None,
        },
        "warnings": warnings,
    }


def _band(design: Design, i: int) -> Summary:
    """A constraint once the noise has built up fully. A one-sided one has no share to speak of."""
    c, tube = design.problem.constraints[i], design.tube
    low, high = (bound[i] + tube.rows.shift[i] for bound in tube.bounds)
    low, high, back_off = max(low, c.min), min(high, c.max), float(tube.back_off(tube.std)[i])
    return describe(c) | {
        "std": float(tube.std[i]),
        "tightened_min": finite(low),
        "tightened_max": finite(high),
        "back_off": back_off,
        "noise_share": back_off / c.half_width if math.isfinite(c.half_width) else None,
    }


def _explain_x0(problem: Problem, horizon: int | None) -> str:
    start = "x0 is not feasible, so the controller starts in recovery"
    if horizon is not None:
        return f"{start}; a horizon of {horizon} would make it feasible"
    outside = [
        c.name
        for c in problem.constraints
        if not c.input.any() and not c.min <= c.state @ problem.simulation.x0 <= c.max
    ]
    if outside:
        return f"{start}: it lies outside the bounds of {', '.join(outside)}, so no horizon helps"
    return f"{start}; no horizon up to {longest_searched(problem)} makes it feasible"
