"""PI, PID and static gains, tuned for a norm or for the IAE over the box of gains.

To see how a PI is tuned, begin with `tuning`, which states the optimization problem and takes the
steps in order. Each step has its module:

- `problem`: a PI, a PID or a state feedback as one matrix of gains K, with u = -K y; and the cost
  and the constraints of a given K.
- `search`: first guesses, by loop shaping or from LQ regulators; then from those into the region,
  down the cost, and on to safer gains.
- `advice`: if no gains are found, what was missed and what could be met instead.

With [requirements], or for the IAE, `tuning` hands the gains to `design.multiobjective`.

`pid_placement` gives a PI or PID the poles that the user lists, with no tuning. The classes here
are the keys of [controller] that these methods read.
"""

from typing import Annotated, Literal

from pydantic import Field

from fixloop.design.observer import ObserverOptions
from fixloop.spec.controller import BoxOptions, IntegralOptions, LmiOptions, PoleOptions
from fixloop.spec.section import Positive


class PiOptions(BoxOptions, IntegralOptions):
    """For any PI or PID. It has an integrator, whatever `integral` says."""

    setpoint_weight: Annotated[float, Field(ge=0, le=1)] = 1.0
    """The share of the reference that the proportional term sees. It may be left to be tuned."""


class PidOptions(PiOptions):
    """For any PID."""

    filter_time: Positive | None = None
    """PID: the time constant of the derivative's filter, in s. If absent, a design tunes it."""


class StaticOptions(LmiOptions, ObserverOptions):
    """For gains on the states or on the outputs."""

    feedback_from: Literal["states", "outputs"] = "states"
    """State feedback: "outputs" measures y = C x alone, and gives u = K (reference - y)."""
    pattern: list[list[Literal[0, 1]]] | None = None
    """State feedback: 1 where a gain is allowed and 0 where it must be zero. One row to each
    actuator; one column to each measurement, then to each integrator."""


class TuningOptions(BoxOptions):
    """For any method that minimizes a cost over the box."""

    max_effort: Positive | None = None
    """A bound on the H-infinity norm from w to the actuators."""
    thorough: bool = False
    """Search several times longer, and from more starts, for a lower norm or a hard region."""

    def norm_limits(self) -> dict[str, float | None]:
        """The norm to minimize, with None for its limit, and then each bounded norm."""
        limits = {name: getattr(self, f"max_{name}", None) for name in ("hinf", "h2", "effort")}
        minimized = "h2" if isinstance(self, H2Options) else "hinf"
        return {minimized: None} | {name: limit for name, limit in limits.items() if limit}


class HinfOptions(TuningOptions):
    """For the least H-infinity norm."""

    max_h2: Positive | None = None
    """A bound on the H2 norm from w to z, while the H-infinity norm is minimized."""


class H2Options(TuningOptions):
    """For the least H2 norm."""

    max_hinf: Positive | None = None
    """A bound on the H-infinity norm from w to z, while the H2 norm is minimized."""


class PiHinfOptions(HinfOptions, LmiOptions, PiOptions):
    """The PI of least H-infinity norm from w to z."""


class PiH2Options(H2Options, LmiOptions, PiOptions):
    """The PI of least H2 norm from w to z."""


class PiIaeOptions(TuningOptions, PiOptions):
    """The PI of least integrated absolute error after a step in w."""


class PidIaeOptions(TuningOptions, PidOptions):
    """The PID of least integrated absolute error after a step in w."""


class PidHinfOptions(HinfOptions, PidOptions):
    """The PID of least H-infinity norm from w to z."""


class PidH2Options(H2Options, PidOptions):
    """The PID of least H2 norm from w to z."""


class StaticHinfOptions(HinfOptions, StaticOptions):
    """The static gains of least H-infinity norm from w to z."""


class StaticH2Options(H2Options, StaticOptions):
    """The static gains of least H2 norm from w to z."""


class StaticIaeOptions(TuningOptions, StaticOptions):
    """The static gains of least integrated absolute error after a step in w."""


class PiPlacementOptions(PoleOptions, PiOptions):
    """A PI that places two poles. "min-gain" needs none, and then keeps to the region."""


class PidPlacementOptions(PiPlacementOptions, PidOptions):
    """A PID that places three poles."""
