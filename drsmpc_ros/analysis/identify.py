"""The mean and covariance of the noise, from a recording's one-step residuals."""

import numpy as np
from scipy.special import chdtrc

from drsmpc_ros.analysis.feasibility import horizon_for_x0
from drsmpc_ros.analysis.statistics import Summary
from drsmpc_ros.bag.recording import Recording, rounding
from drsmpc_ros.design.family import make_design
from drsmpc_ros.errors import BagError, ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.audit import MIN_RESIDUALS

_RESAMPLES, _BLOCKS, _LAGS = 1000, 500, 3
# A sound model gets each warning with this probability at most.
_FALSE_ALARM = 1e-3
# In a long recording even a correlation of no consequence is significant.
_NOTABLE = 0.05


def identify(recording: Recording) -> Summary:
    problem, count = recording.problem, len(recording.residuals)
    if count < (needed := max(MIN_RESIDUALS, 5 * problem.n)):
        raise BagError(
            f"{recording.path}: only {count} states have a command and a successor dt = "
            f"{problem.dt:g} s later, and {needed} are needed. Record for longer, or check dt."
        )
    noise = recording.residuals + problem.E @ problem.noise_mean
    noise[:, np.abs(noise).max(axis=0) <= rounding(recording.run)] = 0.0
    mean, covariance = noise.mean(axis=0), np.atleast_2d(np.cov(noise.T))
    centred = noise - mean
    whiten = _whitening(centred)
    means, stds, margin, least = _bootstrap(centred, whiten)

    mean_bounds = mean + np.percentile(means, [2.5, 97.5], axis=0)
    biased = np.abs(mean) > 4 * means.std(axis=0)
    blocks = [_noise_block(problem, mean * biased, k * covariance) for k in (margin, 1, least)]
    return {
        "problem": problem.name,
        "states": list(problem.states),
        "samples": count,
        "mean": mean.tolist(),
        "covariance": covariance.tolist(),
        "std": np.sqrt(np.diag(covariance)).tolist(),
        "declared_std": np.sqrt(np.abs(np.diag(problem.W))).tolist(),
        "mean_interval": mean_bounds.T.tolist(),
        "std_interval": np.percentile(stds, [2.5, 97.5], axis=0).T.tolist(),
        "margin": margin,
        "noise": blocks[0],
        **_feasibility(problem, blocks),
        "warnings": recording.warnings + _model_warnings(recording, centred @ whiten),
    }


def _whitening(centred: Array) -> Array:
    """Maps samples to uncorrelated ones of unit variance, leaving out directions with none."""
    size = centred.std(axis=0)
    size[size == 0] = 1.0
    variances, directions = np.linalg.eigh(
        centred.T @ centred / len(centred) / np.outer(size, size)
    )
    keep = variances > 1e-9
    return directions[:, keep] / np.sqrt(variances[keep]) / size[:, None]


def _bootstrap(centred: Array, whiten: Array) -> tuple[Array, Array, float, float]:
    """Resampled means and stds, the margin, and its opposite.

    The margin is the factor that makes the estimated covariance cover the true one in every
    direction, with 95 % confidence. Its opposite makes the true one cover the estimate. Blocks of
    neighbours are resampled, not single residuals, which is quicker and allows for some
    correlation in time.
    """
    blocks = np.array_split(centred, min(_BLOCKS, len(centred)))
    even = np.full(len(blocks), 1 / len(blocks))
    weights = np.random.default_rng(0).multinomial(len(blocks), even, _RESAMPLES).astype(float)
    weights /= (weights @ [len(block) for block in blocks])[:, None]
    means = weights @ [block.sum(axis=0) for block in blocks]
    covariances = np.tensordot(weights, [block.T @ block for block in blocks], 1)
    covariances -= means[:, :, None] * means[:, None, :]
    stds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(min=0))
    ratios = np.linalg.eigvalsh(whiten.T @ covariances @ whiten)
    lowest = np.percentile(ratios.min(axis=1, initial=1.0), 5)
    highest = np.percentile(ratios.max(axis=1, initial=1.0), 95)
    return means, stds, 1 / max(float(lowest), 1e-6), 1 / float(highest)


def _correlation(left: Array, right: Array) -> float:
    """The strongest correlation between two white signals, or 0 if chance explains it."""
    if not left.size or not right.size:
        return 0.0
    products = left.T @ right / len(left)
    if chdtrc(products.size, len(left) * (products**2).sum()) > _FALSE_ALARM / _LAGS:
        return 0.0
    return min(1.0, float(np.linalg.norm(products, 2)))


def _model_warnings(recording: Recording, white: Array) -> list[str]:
    run, paired = recording.run, recording.paired
    time, warnings = run.time[paired] / recording.problem.dt, []
    in_time = 0.0
    for lag in range(1, _LAGS + 1):
        apart = np.abs(time[lag:] - time[:-lag] - lag) < 0.5
        in_time = max(in_time, _correlation(white[lag:][apart], white[:-lag][apart]))
    if in_time > _NOTABLE:
        warnings.append(
            f"The residuals are correlated in time ({in_time:.2f}), but the risk bound assumes "
            "that they are not. Look for a slow disturbance, sensor noise or a missing state."
        )
    causes = np.hstack([run.x, run.past, run.u])[paired]
    causes -= causes.mean(axis=0)
    if (with_state := _correlation(white, causes @ _whitening(causes))) > _NOTABLE:
        warnings.append(
            f"The residuals are correlated with the state or the input ({with_state:.2f}), so the "
            "model is wrong. Check A, B and input_delay."
        )
    return warnings


def _noise_block(problem: Problem, mean: Array, covariance: Array) -> Summary:
    """The section ``noise`` that gives these moments once the file is discretised."""
    undo = np.linalg.pinv(problem.input_map)
    factor, size = root(covariance) @ undo.T, np.abs(undo) @ np.sqrt(np.diag(covariance))
    # What cancels to rounding on the way back to continuous time was zero there.
    present = np.linalg.norm(factor, axis=0) > 1e-6 * size
    covariance, mean = (factor * present).T @ (factor * present), undo @ mean
    # A slightly larger diagonal keeps a singular covariance semidefinite through the rounding.
    covariance = covariance + 1e-5 * problem.n * np.diag(np.diag(covariance))
    rounded = np.vectorize(lambda value: float(f"{value:.6g}") + 0.0)
    block = {"covariance": rounded(covariance).tolist()}
    return block | {"mean": rounded(mean).tolist()} if mean.any() else block


def _feasibility(problem: Problem, blocks: list[Summary]) -> Summary:
    """``blocks`` are the most noise that the recording allows, the estimate, and the least."""
    trials: list[tuple[bool, bool, str | None]] = []
    for block in blocks:
        # What bears some noise bears less.
        trials.append(trials[-1] if trials and trials[-1][1] else _trial(problem, block))
    feasible, from_x0, reasons = zip(*trials, strict=True)

    def verdict(outcomes: tuple[bool, ...]) -> str:
        return "feasible" if outcomes[0] else "unclear" if any(outcomes) else "infeasible"

    return {
        "verdict": verdict(feasible),
        "x0_verdict": verdict(from_x0),
        "feasible": feasible[1],
        "x0_feasible": from_x0[1],
        "reason": reasons[0] if any(feasible) else reasons[1],
    }


def _trial(problem: Problem, block: Summary) -> tuple[bool, bool, str | None]:
    """Whether the problem is feasible with this noise, and from x0; or else why not."""
    try:
        design = make_design(
            problem.replace(
                E=None, noise_covariance=block["covariance"], noise_mean=block.get("mean", 0)
            )
        )
    except ProblemError as error:
        return False, False, f"{error.place}: {error.cause}"
    return True, horizon_for_x0(design) == problem.horizon, None
