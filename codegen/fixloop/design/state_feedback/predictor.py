"""The pair (A, B) that a method designs for, and how its gain then meets the delay.

The state that the plant will have when the present output reaches it is known already, and it moves
with no delay. Every method designs for that state. Its gain then becomes either a predictor, which
feeds back the outputs still on their way, or a static gain with the same poles.

From a method's gain to the controllers that are worth offering to the certificate.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop import Refusal
from fixloop.design.checks import describe_misplaced_poles
from fixloop.design.controller import Controller
from fixloop.design.observer import ObserverOptions
from fixloop.design.state_feedback import StateFeedbackOptions
from fixloop.design.structured.structures import StaticGains, structure_of
from fixloop.lti import ComplexArray, Json, Matrix
from fixloop.lti.controllability import require_controllable
from fixloop.lti.laws import StateFeedback, feedback
from fixloop.lti.numerics import balance, corner_signs
from fixloop.lti.placement import place_movable
from fixloop.lti.plant import Plant
from fixloop.lti.systems import from_s_plane, poles_of
from fixloop.region import Zone, useful_decays
from fixloop.spec.problem import Problem

_WELL_APART = 4.0  # times the fastest decay that was designed
_LISTED_GAINS = 7  # with more, corners are drawn at random
_MOST_LOOPS = 512


@dataclass(frozen=True, eq=False)
class ReducedPlant:
    """A `whole` gain acts on the states of `loop`: x, the pending outputs, then the integrals."""

    problem: Problem
    uses_predictor: bool | None  # None leaves it to whether one helps
    loop: Plant
    tracked: Matrix
    pending: NDArray[np.bool_]  # which of the loop's states are outputs on their way

    @staticmethod
    def of(problem: Problem, options: ObserverOptions) -> "ReducedPlant":
        structure_of(problem, options)  # for its checks
        gains, delayed = (
            StaticGains(problem, options.integral),
            problem.loop_plant(measures_state=True),
        )
        loop = gains.augment(delayed)
        index = np.arange(loop.order)
        pending = (problem.plant.order <= index) & (index < delayed.order)
        predictor = options.predictor if isinstance(options, StateFeedbackOptions) else None
        return ReducedPlant(problem, predictor, loop, gains.tracked, pending)

    @property
    def period(self) -> float | None:
        return self.loop.period

    @property
    def delay(self) -> int:
        """In samples."""
        return int(self.pending.sum()) // self.loop.inputs

    @cached_property
    def prediction(self) -> Matrix:
        """From the loop's states to x and the integrals, `delay` samples later."""
        return np.asarray(np.linalg.matrix_power(self.loop.A, self.delay)[~self.pending])

    @cached_property
    def A(self) -> Matrix:
        return self.loop.A[np.ix_(~self.pending, ~self.pending)]

    @cached_property
    def B(self) -> Matrix:
        return self.prediction @ self.loop.B

    @property
    def holds_origin(self) -> bool:
        """Whether poles near z = 0 are inside the region, whichever way they stray."""
        return self.problem.region.is_half_plane

    def require_controllable(self) -> None:
        """Refuses a plant with a pole outside the region that no gain moves."""
        integrates = bool(len(self.tracked))
        require_controllable(self.A, self.B, self.period, self.problem.region, integrates)

    def predictor(self, K: Matrix) -> Matrix:
        """The whole gain that applies K to the predicted state."""
        return self.with_delay_inside(K @ self.prediction)

    def static(self, K: Matrix) -> Matrix | None:
        """A whole gain with the poles of A - B K that needs no pending outputs, if there is one.

        On the predictor's slow motions, each pending output is a fixed function of the state.
        """
        whole = K @ self.prediction
        closed, scale = balance(self.loop.A - self.loop.B @ whole)
        motions = np.linalg.svd(np.linalg.matrix_power(closed, self.delay))[0][:, : len(self.A)]
        if np.linalg.cond(motions[~self.pending]) > 1e10:
            return None
        gain = np.zeros(whole.shape)
        gain[:, ~self.pending] = (whole * scale) @ motions @ np.linalg.inv(motions[~self.pending])
        return np.asarray(gain / scale)

    def with_delay_inside(self, whole: Matrix) -> Matrix:
        """Moves the delay's poles into the region, and leaves the others.

        A law that remembers its outputs adds poles at z = 0, and those use up the fast poles that
        the certificate allows.
        """
        count, period = int(self.pending.sum()), self.period
        if not count or period is None or self.holds_origin:
            return whole
        poles, fast = self.poles(whole), self.problem.fast_poles()
        spare = replace(fast, count=fast.count - count)
        if poles[0].real * period > -3 and self.problem.region.holds(poles, spare):
            return whole
        closed, scale = balance(self.loop.A - self.loop.B @ whole)
        edge = np.sort(abs(np.linalg.eigvals(closed)))[count - 1] * (1 + 1e-6) + 1e-6
        form, basis, count = linalg.schur(closed.T, sort=lambda re, im: np.hypot(re, im) <= edge)
        left = basis[:, :count].T / scale
        slowest, fastest = useful_decays(self.problem.region, period)
        shares = np.linspace(0.7, 0.4, -(-count // self.loop.inputs)).repeat(self.loop.inputs)
        decays = slowest + shares[:count] * (fastest - slowest)
        wanted = from_s_plane(-decays.astype(np.complex128), period)
        change = place_movable(form[:count, :count].T, left @ self.loop.B, wanted)
        return np.asarray(whole + change @ left)

    def poles(self, whole: Matrix) -> ComplexArray:
        """In s, the fastest first."""
        return np.sort(poles_of(self.loop.A - self.loop.B @ whole, self.period))

    def law(self, whole: Matrix) -> StateFeedback:
        n, sums = self.problem.plant.order, len(self.tracked)
        remembered = whole[:, self.pending]
        return StateFeedback(
            K=whole[:, :n],
            tracked=self.tracked if sums else None,
            Ki=whole[:, -sums:] if sums else None,
            Kd=remembered if remembered.any() else None,
        )

    def whole(self, law: StateFeedback) -> Matrix:
        unused = np.zeros((len(law.K), self.pending.sum()))
        parts = (law.K, unused if law.Kd is None else law.Kd, law.Ki)
        return np.hstack([part for part in parts if part is not None])


@dataclass(frozen=True, eq=False)
class ModelFollowing:
    """The term K₂ z for a model z' = F z whose state is about `tracked` x."""

    K2: Matrix
    F: Matrix
    tracked: Matrix


@dataclass(frozen=True, eq=False)
class CandidateGain:
    """A gain for `ReducedPlant.A` and `ReducedPlant.B`."""

    K: Matrix
    facts: Mapping[str, Json] = field(default_factory=dict)
    optimal: bool = False  # for a cost, which only the predictor keeps
    zones: Callable[[ComplexArray], tuple[Zone, ...]] = lambda _: ()  # from the loop's poles
    follows: ModelFollowing | None = None


def controllers_from_gains(
    reduced: ReducedPlant, candidates: Iterable[CandidateGain], remedy: str
) -> Iterator[Controller]:
    """Each offer in each of its forms that keeps to the region at some corners of the box."""
    complaint, offered = None, False
    for candidate in candidates:
        for whole in _forms(reduced, candidate):
            zones = candidate.zones(reduced.poles(whole))
            if miss := describe_region_miss(reduced, whole, zones):
                complaint = f"{miss}. {remedy}{_predictor_hint(reduced)}."
                continue
            yield replace(_controller(reduced, candidate, whole), zones=zones)
            offered = True
    if not offered:
        raise Refusal(complaint or "No static gain has these poles. Remove controller.predictor.")


def _predictor_hint(reduced: ReducedPlant) -> str:
    forced = reduced.delay and reduced.uses_predictor is False
    return "; or remove controller.predictor" if forced else ""


def _forms(reduced: ReducedPlant, candidate: CandidateGain) -> Iterator[Matrix]:
    if not reduced.delay:
        yield candidate.K
        return
    asked = reduced.uses_predictor
    static = None if asked else reduced.static(candidate.K)
    exact = candidate.optimal and reduced.holds_origin
    first = static is not None and not exact and _suffices(reduced, static)
    if static is not None and first:
        yield static
    if asked is not False:
        yield reduced.predictor(candidate.K)
    if static is not None and not first:
        yield static


def _suffices(reduced: ReducedPlant, static: Matrix) -> bool:
    """Whether the delay's poles are too fast to matter, or a predictor would slow them."""
    decays, count = -reduced.poles(static).real, reduced.pending.sum()
    return not reduced.holds_origin or bool(decays[count - 1] > _WELL_APART * decays[count] > 0)


def _controller(reduced: ReducedPlant, candidate: CandidateGain, whole: Matrix) -> Controller:
    law = reduced.law(whole)
    if candidate.follows:
        Kr = _reference_gain(reduced, candidate.K, candidate.follows, whole)
        law = replace(law, tracked=candidate.follows.tracked, Kr=Kr)
    facts = dict(candidate.facts)
    if reduced.delay:
        facts |= {"predictor": law.Kd is not None, "K_undelayed": candidate.K.tolist()}
    return Controller(law, facts=facts)


def _reference_gain(
    reduced: ReducedPlant, K: Matrix, model: ModelFollowing, whole: Matrix
) -> Matrix:
    """Kr for which this form of the gain settles on the same motion as the predictor."""
    ahead = model.K2 @ np.linalg.matrix_power(model.F, reduced.delay)
    change = whole - K @ reduced.prediction
    if not change.any():
        return np.asarray(ahead)
    closed = reduced.loop.A - reduced.loop.B @ K @ reduced.prediction
    motion = linalg.solve_sylvester(closed, -model.F, -reduced.loop.B @ ahead)
    return np.asarray(ahead + change @ motion)


def describe_region_miss(
    reduced: ReducedPlant, whole: Matrix, zones: Sequence[Zone] = ()
) -> str | None:
    """What is wrong with the poles under this whole gain, if anything is seen to be."""
    problem = reduced.problem
    plants, allowed = problem.loop_plants(measures_state=True), problem.fast_poles()
    gains = itertools.islice(_corners(reduced, whole), max(_MOST_LOOPS // len(plants), 1))
    for corner, gain in enumerate(gains):
        law = feedback(reduced.law(gain), reduced.period)
        for vertex, plant in enumerate(plants):
            if miss := describe_misplaced_poles(
                plant.close(law).s_poles(), problem.region, allowed, zones
            ):
                causes = ["with gains off by δ"] if corner else []
                causes += ["at an extreme of the uncertain plant"] if vertex else []
                return " ".join(["The loop would have", miss, *causes])
    return None


def _corners(reduced: ReducedPlant, whole: Matrix) -> Iterator[Matrix]:
    """The gain itself, then corners of its box."""
    problem, count = reduced.problem, np.count_nonzero(whole)
    yield whole
    if not problem.delta:
        return
    if problem.common_delta:
        signs = np.outer((-1, 1), np.ones(count))
    elif count <= _LISTED_GAINS:
        signs = corner_signs(np.ones(count, bool))
    else:
        signs = np.random.default_rng(0).choice((-1, 1), (2**_LISTED_GAINS, count))
    for row in signs:
        corner = whole.copy()
        corner[whole != 0] *= 1 + problem.delta * row
        yield corner
