"""The delay-free pair (A, B) that a method designs for, and how its gain then meets the delay.

With d samples of delay, the state that the plant will have when the present output reaches it is
known already, from x and the d outputs that are still on their way:

    x(k + d) = Aᵈ x(k) + Σ Aⁱ⁻¹ B u(k - i),    i = 1 … d.

That prediction moves with no delay, so every method designs a gain K for it. K then becomes a *full
gain* on all the loop's states: either a predictor, which feeds back the pending outputs, or a
static gain with the same poles. `to_controllers` makes those forms and screens them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from fixloop import Refusal
from fixloop.design.controller import Controller, describe_misplaced_poles
from fixloop.design.observer import ObserverOptions
from fixloop.design.state_feedback import StateFeedbackOptions
from fixloop.design.state_feedback.lq_regions import PoleZones
from fixloop.design.structured.problem import StaticGains, structure_of
from fixloop.lti import ComplexArray, Json, Matrix
from fixloop.lti.controllability import require_controllable
from fixloop.lti.laws import StateFeedback, feedback
from fixloop.lti.numerics import balance
from fixloop.lti.placement import PoleAssignment
from fixloop.lti.plant import Plant
from fixloop.lti.systems import from_s_plane, poles_of
from fixloop.optimize.worst_case import box_corners
from fixloop.region import Zone, sampled_real_span
from fixloop.spec.problem import Problem

_WELL_APART = 4.0  # a delay's pole that decays this much faster than any designed one hardly shows
_MOST_CORNERS = 128  # of the box, and
_MOST_LOOPS = 512  # in all: they keep the screening quicker than the certificate
_SINGULAR = 1e10  # a condition number that leaves too few digits of a static gain
_AT_ORIGIN = 3  # a pole that decays by e³ in a sample is taken to be one at z = 0
_GAP = 1e-6  # keeps the last of the delay's poles on its side when they are sorted
# Where the delay's poles go, as shares of the way from the slow edge to the fast one; from trials.
_DELAY_SHARES = (0.7, 0.4)


class ReducedPlant:
    """The pair (A, B) of the predicted state, and the delayed `loop` that it stands for.

    A full gain acts on the states of `loop`: x, the pending outputs, then any integrals.
    `prediction` takes those to x and the integrals, `delay` samples later. The `period` is in
    seconds, and None for a continuous loop.
    """

    def __init__(self, problem: Problem, options: ObserverOptions) -> None:
        structure_of(problem, options)  # for its checks
        gains = StaticGains(problem, options.integral)
        delayed = problem.loop_plant(measures_state=True)
        self.problem = problem
        self.period = problem.period
        self.tracked = gains.tracked
        # None leaves it to whether one helps.
        self.predictor = options.predictor if isinstance(options, StateFeedbackOptions) else None
        self.loop = gains.augment(delayed)
        index = np.arange(self.loop.order)
        self.pending = (problem.plant.order <= index) & (index < delayed.order)
        self.delay = int(self.pending.sum()) // self.loop.inputs
        self.prediction: Matrix = np.linalg.matrix_power(self.loop.A, self.delay)[~self.pending]
        self.A: Matrix = self.loop.A[np.ix_(~self.pending, ~self.pending)]
        self.B: Matrix = self.prediction @ self.loop.B
        self.pair = Plant.from_matrices(self.A, self.B, period=self.period)

    def require_controllable(self) -> None:
        """Refuses a plant with a pole outside the region that no gain moves."""
        integrates = bool(len(self.tracked))
        require_controllable(self.A, self.B, self.period, self.problem.region, integrates)

    def static_gain(self, K: Matrix) -> Matrix | None:
        """A full gain with the poles of A - B K that needs no pending outputs, if there is one.

        On the predictor's slow motions, each pending output is a fixed function of the state.
        Those motions span the range of (the closed loop)ᵈ, and the two gains agree on them.
        """
        full = K @ self.prediction
        closed, scale = balance(self.loop.A - self.loop.B @ full)
        motions = np.linalg.svd(np.linalg.matrix_power(closed, self.delay))[0][:, : len(self.A)]
        if np.linalg.cond(motions[~self.pending]) > _SINGULAR:
            return None
        static = (full * scale) @ motions @ np.linalg.inv(motions[~self.pending])
        return np.asarray(self.widen(static) / scale)

    def widen(self, static: Matrix) -> Matrix:
        """A gain on x and the integrals as a full one, with zeros for the pending outputs."""
        return np.insert(static, [self.problem.plant.order] * int(self.pending.sum()), 0, axis=1)

    def move_delay_poles(self, full: Matrix) -> Matrix:
        """Moves the delay's poles into the region, and leaves the others.

        A law that remembers its outputs adds poles at z = 0, and those use up the fast poles that
        the certificate allows. A half-plane holds z = 0, and needs no move. A change of the gain
        within the left invariant subspace of some poles moves only those.
        """
        count = int(self.pending.sum())
        if not count or self.period is None or self.problem.region.is_half_plane:
            return full
        poles = self.poles(full)
        fast = self.problem.fast_poles()
        remaining = replace(fast, count=fast.count - count)
        if poles[0].real * self.period > -_AT_ORIGIN and self.problem.region.holds(
            poles, remaining
        ):
            return full
        closed, scale = balance(self.loop.A - self.loop.B @ full)
        edge = np.sort(abs(np.linalg.eigvals(closed)))[count - 1] * (1 + _GAP) + _GAP
        form, basis, count = linalg.schur(closed.T, sort=lambda re, im: np.hypot(re, im) <= edge)
        left = basis[:, :count].T / scale
        slowest, fastest = sampled_real_span(self.problem.region, self.period)
        shares = np.linspace(*_DELAY_SHARES, -(-count // self.loop.inputs)).repeat(self.loop.inputs)
        decays = slowest + shares[:count] * (fastest - slowest)
        wanted = from_s_plane(-decays.astype(np.complex128), self.period)
        task = PoleAssignment.of(form[:count, :count].T, left @ self.loop.B, wanted, strict=False)
        return np.asarray(full + task.insensitive() @ left)

    def poles(self, full: Matrix) -> ComplexArray:
        """Of the loop under a full gain: in s, the fastest first."""
        return np.sort(poles_of(self.loop.A - self.loop.B @ full, self.period))

    def law(self, full: Matrix) -> StateFeedback:
        """The law with this full gain."""
        K, Kd, Ki = np.hsplit(full, self.problem.plant.order + np.array([0, self.pending.sum()]))
        law = StateFeedback(K, Kd=Kd if Kd.any() else None)
        return replace(law, tracked=self.tracked, Ki=Ki) if Ki.size else law

    def full_gain(self, law: StateFeedback) -> Matrix:
        """The inverse of `law`."""
        unused = np.zeros((len(law.K), self.pending.sum()))
        parts = (law.K, unused if law.Kd is None else law.Kd, law.Ki)
        return np.hstack([part for part in parts if part is not None])

    def describe_miss(self, full: Matrix, zones: Sequence[Zone] = ()) -> str | None:
        """In words, any misplaced poles under this full gain, or at some corners of its box."""
        problem = self.problem
        plants = problem.loop_plants(measures_state=True)
        fast = problem.fast_poles()
        common = np.array([-1, 1]).reshape(2, 1, 1)
        signs = common if problem.common_delta else box_corners(full != 0, _MOST_CORNERS)
        gains = [full, *(full * (1 + problem.delta * signs))] if problem.delta else [full]
        for corner, gain in enumerate(gains[: max(_MOST_LOOPS // len(plants), 1)]):
            law = feedback(self.law(gain), self.period)
            for vertex, plant in enumerate(plants):
                poles = plant.close(law).s_poles()
                if miss := describe_misplaced_poles(poles, problem.region, fast, zones):
                    causes = ["with gains off by δ"] if corner else []
                    causes += ["at an extreme of the uncertain plant"] if vertex else []
                    return " ".join(["The loop would have", miss, *causes])
        return None


@dataclass(frozen=True, eq=False)
class CandidateGain:
    """A gain for `ReducedPlant.A` and `ReducedPlant.B`."""

    K: Matrix
    facts: Mapping[str, Json] = field(default_factory=dict)
    optimal: bool = False  # for a cost, which only the predictor keeps
    zones: PoleZones | None = None
    law: Callable[[Matrix], StateFeedback] | None = None  # of a full gain, with further terms


def to_controllers(
    reduced: ReducedPlant, candidates: Iterable[CandidateGain], remedy: str
) -> Iterator[Controller]:
    """Each candidate in each of its forms that keeps to the region at some corners of the box.

    If there is none, it refuses with `remedy`.
    """
    if reduced.delay and reduced.predictor is False:
        remedy += "; or remove controller.predictor"
    reason = "No static gain has these poles. Remove controller.predictor"
    found = False
    for candidate in candidates:
        for full in _forms(reduced, candidate):
            zones = candidate.zones.discs(reduced.poles(full)) if candidate.zones else ()
            if miss := reduced.describe_miss(full, zones):
                reason = f"{miss}. {remedy}"
                continue
            law = (candidate.law or reduced.law)(full)
            facts = dict(candidate.facts)
            if reduced.delay:
                facts |= {"predictor": law.Kd is not None, "K_undelayed": candidate.K.tolist()}
            found = True
            yield Controller(law, facts=facts, zones=zones)
    if not found:
        raise Refusal(f"{reason}.")


def _forms(reduced: ReducedPlant, candidate: CandidateGain) -> Iterator[Matrix]:
    """The full gains that the options allow, the preferred one first."""
    if not reduced.delay:
        yield candidate.K
        return
    static = None if reduced.predictor else reduced.static_gain(candidate.K)
    if static is not None and _static_suffices(reduced, static, candidate.optimal):
        yield static
        static = None
    if reduced.predictor is not False:
        yield reduced.move_delay_poles(candidate.K @ reduced.prediction)
    if static is not None:
        yield static


def _static_suffices(reduced: ReducedPlant, static: Matrix, optimal: bool) -> bool:
    """Whether a predictor would have to slow the delay's poles, or they are too fast to matter."""
    of_delay, designed = np.split(-reduced.poles(static).real, [reduced.pending.sum()])
    apart = of_delay.min() > _WELL_APART * designed.max() > 0
    return not reduced.problem.region.is_half_plane or bool(apart and not optimal)
