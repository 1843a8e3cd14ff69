"""Linear time-invariant systems in floating point: the toolbox that every stage uses.

Nothing here proves anything; `fixloop.checker` has its own arithmetic. A `period` is in seconds,
and is None for a continuous system. Poles are in s, in rad/s, unless a docstring says otherwise.

    systems, plant, laws    state-space models, closing a loop, and the forms of a control law
    sampling                zero-order hold, delay, and discrete equivalents of a controller
    controllability         scaling, modes that no gain moves, and minimal realizations
    riccati, placement      LQ gains, and gains that give chosen poles
    norms, margins          H₂ and H∞ norms, and stability margins
    responses               step responses and their figures
    figures, dead_time      the figures that requirements bound; those of a continuous loop
    polynomials, transfer   exact polynomials and transfer functions
    uncertain, lft          plants with uncertain parameters
    poles, numerics         lists of poles, and small matrix routines
    python_control          python-control's models as tables of a spec
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Matrix: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"

TINY = 1e-300  # keeps a divisor or a logarithm's argument off zero, and changes no other value


def matrix(values: ArrayLike) -> Matrix:
    """A two-dimensional copy in doubles."""
    return np.array(values, dtype=np.float64, ndmin=2)
