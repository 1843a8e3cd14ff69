"""Names for the array and JSON types that every stage passes around."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Matrix: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"


def matrix(values: ArrayLike) -> Matrix:
    """A two-dimensional copy in doubles."""
    return np.array(values, dtype=np.float64, ndmin=2)
