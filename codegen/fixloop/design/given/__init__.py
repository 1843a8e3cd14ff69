"""Controllers that the user brings. Here are their keys, and `controller` reads them."""

from typing import Annotated, Literal

from pydantic import Field

from fixloop.spec.controller import IntegralOptions
from fixloop.spec.section import Columns, Numbers, Positive, Rows

_Polynomials = Annotated[list[list[Numbers]], Field(min_length=1)]


class GivenOptions(IntegralOptions):
    """Your own controller: PID gains, a state feedback, a transfer function or matrices."""

    kp: float | None = None
    """Given PID: the proportional gain."""
    ki: float | None = None
    """Given PID: the integral gain, per second."""
    kd: float | None = None
    """Given PID: the derivative gain, in seconds. It acts on the measurement, through
    filter_time."""
    filter_time: Positive | None = None
    """PID: the time constant of the derivative's filter, in s. If absent, a design tunes it."""
    setpoint_weight: Annotated[float, Field(ge=0, le=1)] = 1.0
    """PI and PID: the share of the reference that the proportional term sees."""
    K: Rows | None = None
    """Given state feedback, u = -K x: one row to each actuator, one column to each state, and with
    integral = true one more to each integral of y - reference."""
    num: Numbers | _Polynomials | None = None
    """Given transfer function from reference - y to u, in descending powers. For several inputs or
    outputs, num[i][j] leads from error j to actuator i."""
    den: Numbers | _Polynomials | None = None
    """Its denominator: one for all entries, or den[i][j]."""
    A: Rows | None = None
    """Given matrices from reference - y to u: x' = A x + B e, u = C x + D e."""
    B: Columns | None = None
    """See A."""
    C: Rows | None = None
    """See A."""
    D: Rows | None = None
    """See A. Alone, it is a static gain."""
    period: Positive | None = None
    """The sample period in s, if the given transfer function or matrices are already discrete."""
    discretization: Literal["tustin", "zoh", "matched"] | None = None
    """How a given continuous transfer function or matrices are sampled; "tustin" by default."""
    prewarp: Positive | None = None
    """The frequency, in rad/s, at which Tustin's rule keeps the response exactly."""
