"""Everything about a controller that is fixed before the first tick and whatever the horizon."""

from dataclasses import dataclass

from drsmpc_ros.design.feedback import Loop, close_loop
from drsmpc_ros.design.steady_states import SteadyStates
from drsmpc_ros.design.terminal_set import Terminal, build_terminal
from drsmpc_ros.design.tube import Tube, build_tube
from drsmpc_ros.problem.problem import Problem


@dataclass(frozen=True)
class Design:
    problem: Problem
    loop: Loop
    tube: Tube
    steady: SteadyStates
    terminal: Terminal


def make_design(problem: Problem) -> Design:
    loop = close_loop(problem)
    tube = build_tube(loop)
    steady = SteadyStates(loop, tube)
    return Design(problem, loop, tube, steady, build_terminal(loop, tube, steady))
