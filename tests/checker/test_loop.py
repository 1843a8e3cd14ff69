"""The loop that is proved holds every member of the box, and is well posed."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from fixloop.checker.balls import Unproved, midpoints
from fixloop.checker.loop import PlantError, boxed_loop, sample
from fixloop.ir.realization import Input, Realization, Row, Term
from fixloop.lti.plant import Plant, Sampling
from support.ball_loops import exactly

LAG = Plant.from_matrices([[0.5]], [[1.0]], period=1.0)


def controller(*rows):
    """Each row is a target, then its (source, gain) pairs."""
    rows = (Row(x, tuple(Term(a, Fraction(b)) for a, b in terms)) for x, *terms in rows)
    return Realization("static", (Input("y", "measurement"),), (), ("u",), tuple(rows))


GAIN = controller(("out.u", ("in.y", -0.25)))


def pole_at_the_top_corner(loop):
    part = loop.uncertain_part()
    A, B, C, D, radius = map(midpoints, (part.A, part.B, part.C, part.D, part.radius))
    return (A + B @ np.linalg.solve(np.eye(len(radius)) - radius @ D, radius @ C)).item()


def test_the_box_is_on_every_term_of_every_row():
    law = controller(("sum", ("in.y", 0.25), ("in.y", 0.125)), ("out.u", ("sum", 0.5)))
    loop = boxed_loop(exactly(LAG), law, 0.1)
    assert pole_at_the_top_corner(loop) == pytest.approx(0.5 + (0.375 * 1.1) * (0.5 * 1.1))


def spread(row, column, radius):
    """The lag, with one entry of its system matrix uncertain."""
    where = PlantError(np.eye(3)[:, [row]], np.eye(3)[[column]], np.array([[radius]]))
    return replace(exactly(LAG), spread=where)


def test_the_plants_spread_is_in_the_loop():
    loop = boxed_loop(spread(0, 0, 0.2), GAIN, 0.0)
    assert pole_at_the_top_corner(loop) == pytest.approx(0.5 + 0.2 - 0.25)


def test_a_box_that_holds_an_algebraic_loop_with_no_solution_is_refused():
    # With y = x + d u and u = -y/4, there is no u at d = -4. The pole passes through infinity.
    boxed_loop(spread(1, 1, 3.9), GAIN, 0.0)
    with pytest.raises(Unproved):
        boxed_loop(spread(1, 1, 4.1), GAIN, 0.0)


def test_a_plant_that_feeds_its_input_straight_to_its_sensor_is_refused():
    with pytest.raises(Unproved, match="no delay"):
        boxed_loop(exactly(replace(LAG, D=np.eye(1))), GAIN, 0.1)


def test_a_signal_that_is_computed_twice_is_refused():
    """Its two rows would share one uncertain input, as if their gains moved together."""
    law = controller(("a", ("in.y", 1)), ("a", ("a", 0.5)), ("out.u", ("a", -0.25)))
    with pytest.raises(Unproved, match="computed twice"):
        boxed_loop(exactly(LAG), law, 0.1)


def test_a_lag_with_a_dead_time_of_a_sample_and_a_quarter_is_sampled_as_by_hand():
    plant = Plant.from_matrices([[-1.0]], [[1.0]], dead_time=1.25)
    pole, fresh = np.exp(-1.0), 1 - np.exp(-0.75)
    # The columns are x, the input of two samples ago, that of one, u and w.
    wanted = [
        [pole, 1 - pole - fresh, fresh, 0, 1 - pole],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 1, 0],
        [1, 0, 0, 0, 0],
        [1, 0, 0, 0, 0],
    ]
    sampled = sample(plant, Sampling(1.0, delay=0))
    assert sampled.order == 3
    assert midpoints(sampled.S) == pytest.approx(np.array(wanted), rel=1e-12)
