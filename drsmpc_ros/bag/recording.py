"""A bag as a run of the loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drsmpc_ros.bag.align import Ticks, align
from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.bag.streams import SAFE, Streams, read_streams
from drsmpc_ros.bag.topics import LoopTopics, choose_topics, recorded_problem
from drsmpc_ros.design.assembly import Design, assemble
from drsmpc_ros.design.family import make_design
from drsmpc_ros.design.targets import aim_of
from drsmpc_ros.errors import BagError, EmptySetError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.audit import Audit
from drsmpc_ros.sim.run import Run


@dataclass(frozen=True)
class Recording:
    """``residuals`` has a line for each tick marked ``paired``, less the declared noise mean."""

    path: Path
    topics: LoopTopics
    audit: Audit
    run: Run
    reference: Array
    latency: Array
    paired: np.ndarray
    residuals: Array
    safe_commands: int
    warnings: list[str]

    @property
    def problem(self) -> Problem:
        return self.audit.problem


def read_recording(
    path: str | Path,
    problem: Problem | None = None,
    state_topic: str | None = None,
    command_topic: str | None = None,
    joints: Sequence[str] | None = None,
) -> Recording:
    with Bag(path) as bag:
        topics = choose_topics(bag, state_topic, command_topic)
        problem = problem or recorded_problem(bag, topics)
        if joints:
            problem = problem.replace(joints=joints)
        streams = read_streams(bag, topics, problem)
    ticks, audit = align(streams, problem), Audit(_design(problem))
    if not len(ticks.x):
        raise BagError(
            f"{bag.path}: no command on {topics.command} answers a state on {topics.state}."
        )
    if ticks.hurried > len(ticks.x) / 20:
        bag.warnings.append(
            f"{ticks.hurried} commands came well within dt = {problem.dt:g} s of the one before, "
            "and were left out. The model holds each input for a whole dt: check dt."
        )
    if ticks.late:
        bag.warnings.append(
            f"{ticks.late} commands came late, so the plant ran on older ones. The risk bound does "
            "not allow for that. The residuals leave those ticks out."
        )

    unknown = [0, -1, 0, np.nan, *[np.nan] * (2 * problem.n + problem.m)]
    status = np.vstack([streams.statuses.values, unknown])[ticks.status]
    reference, state, held = np.hsplit(_aims(streams, ticks, audit.design), [problem.n, -problem.m])
    run = Run(
        time=ticks.time,
        x=ticks.x,
        y=audit.outputs(ticks.x, ticks.past, ticks.u),
        readings=ticks.x,
        estimate=ticks.x,
        bias=np.zeros((len(ticks.x), len(problem.bias))),
        disturbance=np.tile(problem.rest_disturbance, (len(ticks.x), 1)),
        reference=np.pad(reference, ((0, 0), (0, len(problem.outputs))), constant_values=np.nan),
        target_output=state @ problem.C.T + held @ problem.D.T + problem.output_offset,
        u=ticks.u,
        past=ticks.past,
        strategy=status[:, 0].clip(0, 2).astype(np.int8),
        status=status[:, 1].astype(np.int8),
        saturated=status[:, 2] > 0,
        solve_time=status[:, 3].copy(),
        target_state=state,
        target_input=held,
    )
    residuals = audit.residuals(ticks.x, ticks.past, ticks.u, ticks.following)[ticks.paired]
    safe = int((streams.commands.mark == SAFE).sum())
    return Recording(
        bag.path,
        topics,
        audit,
        run,
        reference,
        ticks.latency,
        ticks.paired,
        residuals,
        safe,
        bag.warnings,
    )


def _design(problem: Problem) -> Design:
    """A recording can be judged even by a problem that leaves no room."""
    try:
        return make_design(problem)
    except EmptySetError:
        return assemble(problem)


def rounding(run: Run) -> Array:
    """For each state, the size up to which a residual is an artefact of floating point."""
    return 1e-13 * np.abs(run.x).max(axis=0)


def _aims(streams: Streams, ticks: Ticks, design: Design) -> Array:
    """(reference, target state, target input) by tick: as the status says, or else worked out."""
    if len(known := np.flatnonzero(ticks.status >= 0)):
        latest = (np.searchsorted(known, np.arange(len(ticks.x)), side="right") - 1).clip(min=0)
        return streams.statuses.values[ticks.status[known[latest]], 4:]
    problem = design.problem
    used, index = np.unique(ticks.reference, return_inverse=True)
    references = np.vstack([streams.references.values, problem.reference])[used]
    if (design.tube.std >= design.tube.largest_std).any():
        states = np.where(np.isnan(references), problem.rest_state, references)
        return np.hstack([references, states, np.tile(problem.rest_input, (len(used), 1))])[index]
    aims: dict[bytes, Array] = {}
    for reference in references:
        if reference.tobytes() not in aims:
            target = aim_of(design, problem.read_reference(reference)).target(design.given)
            aims[reference.tobytes()] = np.concatenate([reference, target.state, target.input])
    return np.array([aims[reference.tobytes()] for reference in references])[index]
