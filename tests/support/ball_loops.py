"""Small loops in ball arithmetic, written out by hand."""

import numpy as np

from fixloop.checker.balls import real
from fixloop.checker.loop import BallPlant, BoxedLoop
from fixloop.checker.modal import Modal
from fixloop.checker.statement import Cover
from fixloop.lti.plant import system_matrix


def exactly(plant):
    """A discrete plant with no delay."""
    return BallPlant(real(system_matrix(plant)), plant.order, plant.inputs, len(plant.C))


def loop(A, B, C, D, radius=None):
    radius = np.zeros((0, 0)) if radius is None else radius
    return BoxedLoop(*(real(np.array(x, float)) for x in (A, B, C, D, radius)))


def unforced(A):
    """x⁺ = A x, with no inputs, outputs or uncertainty."""
    return loop(A, np.zeros((len(A), 0)), np.zeros((0, len(A))), np.zeros((0, 0)))


def rotation(pole):
    """A real matrix whose eigenvalues are the pole and its conjugate."""
    return np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])


def lag(pole):
    """1/(z - pole), in its modal form."""
    return Modal(loop([[pole]], [[1]], [[1]], [[0]]), np.eye(1, dtype=complex))


def cover(cuts, tested=None):
    """For a loop with no uncertainty. By default every cell is tested."""
    tested = np.ones(len(cuts) + 1, bool) if tested is None else np.array(tested)
    scalings = np.zeros((tested.sum(), 0), np.float32)
    return Cover(np.array(cuts, float), tested, scalings, scalings)
