"""States from several publishers, and times of arrival from any middleware."""

import pytest

from drsmpc_ros.rig.arrival import arrival_time
from drsmpc_ros.rig.assembler import Assembler

MS = 10**6


def test_parts_of_one_tick_are_joined_even_if_the_first_was_missed():
    assembler = Assembler(["a", "b"], dt=0.1)
    assert assembler.add({1: 10.0}, 101 * MS, 0) is None
    assert assembler.add({0: 2.0}, 200 * MS, 0) is None
    assert "of b is 0.099 s older than that of a" in assembler.obstacle()
    assert assembler.add({1: 20.0}, 201 * MS, 0) == ([2.0, 20.0], 201 * MS)
    assert assembler.obstacle() == ""


def test_a_publisher_that_stops_ends_the_states_and_is_named():
    assembler = Assembler(["a", "b"], dt=0.1)
    assert assembler.add({0: 1.0, 1: 2.0}, 0, MS) == ([1.0, 2.0], 0)
    assert assembler.add({0: 3.0}, 0, 2 * MS) is None
    assert assembler.obstacle().endswith("has b")


@pytest.mark.parametrize(
    ("sent", "received", "arrival"),
    [
        (110, 112, 112),
        (110, 0, 110),
        (110, 121, 110),  # The time of taking.
        (5, 0, 100),  # The sender's clock is behind,
        (900, 0, 120),  # or ahead.
        (0, 0, 120),
    ],
)
def test_the_time_of_arrival_is_the_best_that_can_be_true(sent, received, arrival):
    assert arrival_time(sent, received, emptied=100, taken=120) == arrival
