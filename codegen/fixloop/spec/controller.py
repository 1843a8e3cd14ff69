"""Keys of [controller] for given controllers, and for how any controller is implemented.

Keys of [controller] for the transfer-function methods.

Keys of [controller] for full-order output feedback.

Keys of [controller] for pole placement, least gain, LQ, deadbeat and observers.

Keys of [controller] for the PI, PID and state feedback that are tuned for a norm.

The [controller] section. Each family of methods adds its own keys.
"""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from fixloop.spec.loop import RegionSection
from fixloop.spec.section import Columns, NonNegative, Numbers, Pair, Positive, Rows, Section

_Polynomials = Annotated[list[list[Numbers]], Field(min_length=1)]


class GivenKeys(Section):
    kp: float | None = None
    """Given PID: the proportional gain."""
    ki: float | None = None
    """Given PID: the integral gain, per second."""
    kd: float | None = None
    """Given PID: the derivative gain, in seconds. It acts on the measurement, through
    filter_time."""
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
    realization: Literal["modal", "delta", "direct", "block-modal", "balanced"] | None = None
    """How a dynamic controller is computed; by default in the cheapest form that certifies."""
    adjustable: bool = False
    """PI: add a function that changes kp and ki at run time, inside the certified box."""


class WeightSection(Section):
    """A stable function of frequency, in the plant's own time base."""

    num: Annotated[Numbers, Field(max_length=11)]
    """Its numerator, in descending powers."""
    den: Annotated[Numbers, Field(max_length=11)]
    """Its denominator, in descending powers."""

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        if not (any(self.num) and any(self.den)):
            raise ValueError("num or den is zero. Give each a coefficient that is not")
        return self


class InitialStatesSection(Section):
    """The states that the plant may start from: a box, or the polyhedron F x ≤ f."""

    within: list[NonNegative] | None = None
    """The largest size of each state, of either sign."""
    F: Rows | None = None
    """One row to each face of the polyhedron."""
    f: Numbers | None = None
    """One bound to each row of F."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = (self.within is not None, self.F is not None, self.f is not None)
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("the set is a box or a polyhedron. Give within, or both F and f")
        if self.F is not None and self.f is not None and len(self.F) != len(self.f):
            raise ValueError("F and f differ in length. Give one bound to each row")
        return self


class ParameterSystemSection(Section):
    """A stable system in the loop's time base: D alone, or A, B and C with an optional D."""

    A: Rows | None = None
    """Its state matrix."""
    B: Rows | None = None
    """One column to each measurement."""
    C: Rows | None = None
    """One row to each actuator."""
    D: Rows | None = None
    """One row to each actuator, one column to each measurement."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        given = sum(part is not None for part in (self.A, self.B, self.C))
        if given in (1, 2) or not (given or self.D):
            raise ValueError("the system is incomplete. Give A, B and C, or D, or all four")
        return self


class PolynomialKeys(Section):
    channel: Literal["sensitivity", "complementary"] | None = None
    """What "h2" (by default the complementary sensitivity) or "l1" (the sensitivity) minimizes."""
    weight: WeightSection | None = None
    """For "h2" and "l1", a weight on the channel; for "robust", the plant's relative error."""
    delay_range: Pair | None = None
    """For "robust": the least and the greatest dead time of the real plant, in s."""
    track: Literal["none", "step", "ramp"] | None = None
    """Transfer function: the references to follow with no lasting error."""
    reject: Literal["step", "ramp"] | None = None
    """Transfer function: the loads at the plant's input that must leave no lasting error."""
    reject_hz: Annotated[list[Positive], Field(min_length=1, max_length=8)] | None = None
    """Transfer function: frequencies of sinusoids to cancel as loads and follow as references."""
    order: Annotated[int, Field(ge=0, le=60)] | None = None
    """Transfer function: the controller's order for "fixed-order"; the highest allowed for "l1",
    "shape" and "input-limits"."""
    overshoot_percent: NonNegative | None = None
    """For "shape": how far the step response may pass its final value."""
    undershoot_percent: NonNegative | None = None
    """For "shape": how far the step response may go the wrong way."""
    step: Positive | None = None
    """For "shape": the size of the reference step that must keep within the control limit."""
    control_limit: Positive | Pair | None = None
    """For "shape" and "input-limits": ±limit or [low, high]; by default the actuator's limit."""
    initial_states: InitialStatesSection | None = None
    """For "input-limits": the plant's states from which the control must keep within its limit."""
    parameter: ParameterSystemSection | None = None
    """For "youla": the free parameter, from the observer's innovation to the actuators."""


class RobustKeys(Section):
    tracked: list[bool] | None = None
    """Output feedback: for each measurement, whether it has a reference. By default all do."""
    error_weight: Positive | WeightSection | None = None
    """Output feedback: a number or a filter. It weighs each error, reference - y, in the norm."""
    control_weight: Positive | WeightSection | None = None
    """Output feedback: a number or a filter. It weighs each actuator's signal in the norm."""
    integral_weight: Annotated[float, Field(gt=0, lt=1e15)] | None = None
    """Output feedback: the weight on the integral of each error. More makes it die out sooner."""


# A multiple of the identity, the entries of a diagonal, or a whole symmetric matrix.
Weight: TypeAlias = float | Numbers | Rows


class ZoneSection(Section):
    """A region for particular poles: a disc, or a half-line of the real axis."""

    centre: Pair | None = None
    """The disc's centre as [re, im], in rad/s. Off the real axis, its mirror image is implied."""
    radius: Positive | None = None
    """The disc's radius, in rad/s."""
    left_of: Annotated[float, Field(lt=0)] | None = None
    """The poles are real and at most this, in rad/s."""
    poles: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many poles it holds, not counting those in its mirror image."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = (self.centre is not None, self.radius is not None, self.left_of is not None)
        if given not in ((True, True, False), (False, False, True)):
            raise ValueError("a zone is a disc or a half-line. Give centre and radius, or left_of")
        return self


class FollowSection(Section):
    """A model z' = F z, in the plant's time base, whose output H z the plant's is to follow."""

    F: Rows
    """The model's state matrix."""
    H: Rows
    """The model's output matrix: one row to each plant output."""
    weight: Weight | None = None
    """The part of Q that weighs the state's distance from the model's; by default all of it."""


class ShiftSection(Section):
    """One move of a real pole, or of a complex pair."""

    pole: Pair
    """Where the pole is before this move, as [re, im] in rad/s, to within 5 %."""
    to: Pair
    """Where it goes, as [re, im] in rad/s. A pair with im = 0 becomes a double real pole."""


class ObserverSection(Section):
    """An observer. Give poles, or a region, or noises; with none, it keeps to the loop's region."""

    poles: Annotated[list[Pair], Field(min_length=1)] | None = None
    """The observer's poles as [re, im] pairs, one to each state of the plant."""
    region: RegionSection | None = None
    """Where the observer's poles must lie, within the loop's own region."""
    process_noise: Weight | None = None
    """For a Kalman gain: the intensity of w, or of a noise on each state. 1 by default."""
    measurement_noise: Weight | None = None
    """For a Kalman gain: the intensity of the noise on y. 1 by default."""

    @property
    def kalman(self) -> bool:
        return self.process_noise is not None or self.measurement_noise is not None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.poles is not None) + (self.region is not None) + self.kalman > 1:
            raise ValueError("the observer is given twice. Keep poles, or region, or the noises")
        return self


class StateSpaceKeys(Section):
    poles_in: Literal["s", "z"] | None = None
    """The plane of `poles` and the observer's: s, unless a discrete plant's can only be in z."""
    Q: Weight | None = None
    """The LQ weight on the states, then on any integrals: a number, a diagonal or a matrix."""
    R: Weight | None = None
    """The LQ weight on the inputs: a number, a diagonal or a matrix. For "lq" on a sampled loop it
    may be singular."""
    zones: Annotated[list[ZoneSection], Field(min_length=1)] | None = None
    """For "lq": regions for particular poles. Q is then found, for the least gain."""
    follow: FollowSection | None = None
    """For "lq": a model to follow. Its state becomes the controller's references."""
    shifts: Annotated[list[ShiftSection], Field(min_length=1)] | None = None
    """For "lq-shift": the moves, made in this order."""
    predictor: bool | None = None
    """Whether to feed back the outputs still on their way to the plant; by default, if it helps."""
    observer: bool | ObserverSection = False
    """Run state feedback from the plant's outputs y, through an observer."""


class TunedKeys(Section):
    filter_time: Positive | None = None
    """PID: the time constant of the derivative's filter, in s. If absent, a design tunes it."""
    setpoint_weight: Annotated[float, Field(ge=0, le=1)] = 1.0
    """PI and PID: the share of the reference that the proportional term sees."""
    feedback_from: Literal["states", "outputs"] = "states"
    """State feedback: "outputs" measures y = C x alone, and gives u = K (reference - y)."""
    pattern: list[list[Literal[0, 1]]] | None = None
    """State feedback: 1 where a gain is allowed and 0 where it must be zero. One row to each
    actuator; one column to each measurement, then to each integrator."""
    max_hinf: Positive | None = None
    """A bound on the H-infinity norm from w to z, while the H2 norm is minimized."""
    max_h2: Positive | None = None
    """A bound on the H2 norm from w to z, while the H-infinity norm is minimized."""
    max_effort: Positive | None = None
    """A bound on the H-infinity norm from w to the actuators."""
    thorough: bool = False
    """Search several times longer, and from more starts, for a lower norm or a hard region."""


class ControllerSection(PolynomialKeys, RobustKeys, StateSpaceKeys, TunedKeys, GivenKeys):
    """What kind of controller to design, and for what."""

    structure: Literal[
        "pi", "pid", "state-feedback", "output-feedback", "transfer-function", "given"
    ]
    """The form of the controller."""
    objective: str | None = None
    """What the design aims at, such as "hinf", "lq" or "place"."""
    method: Literal["lmi"] | None = None
    """"lmi" stops at the convex conditions; by default the best design found is used."""
    delta: Annotated[float, Field(ge=0, lt=1)] | None = None
    """Relative tolerance on each coefficient; if absent or 0, what rounding needs."""
    delta_set: Literal["independent", "common"] = "independent"
    """"common" scales all gains together. It is for `fixloop design` only."""
    integral: bool = False
    """Add integral action, with references."""
    poles: list[Pair] | None = None
    """Closed-loop poles as [re, im] pairs."""
    time_limit: Positive | None = None
    """Seconds after which the search stops and its best design so far is used."""

    @field_validator("delta")
    @classmethod
    def _room_to_round(cls, delta: float | None) -> float | None:
        return delta or None
