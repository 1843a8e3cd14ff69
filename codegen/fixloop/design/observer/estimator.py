"""The gain L of an observer, whose error moves by A - L C: by poles, by region, or Kalman's.

An observer for a spec, and the one controller that it makes with a state feedback.

The observer knows the outputs that are still on their way, so its error does not feel the delay,
and the loop's poles are those of the state feedback and those of A - L C.

Runs any state-feedback method from the plant's outputs: the spec's `observer`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.checks import describe_misplaced_poles, describe_ringing, requested_poles
from fixloop.design.controller import Controller, Design
from fixloop.design.observer import ObserverOptions, ObserverSection
from fixloop.design.state_feedback.predictor import ReducedPlant
from fixloop.design.structured import StaticOptions, TuningOptions
from fixloop.lti import Json, Matrix, matrix
from fixloop.lti.controllability import (
    as_pair,
    require_observable,
    scale_pair,
    typical_rate,
)
from fixloop.lti.laws import Dynamic, StateFeedback, feedback
from fixloop.lti.numerics import balance
from fixloop.lti.placement import PoleAssignment, Uncontrollable
from fixloop.lti.plant import Plant
from fixloop.lti.poles import as_pairs, format_poles
from fixloop.lti.riccati import shift_for_decay, try_lqr, weight_matrix
from fixloop.lti.sampling import hold
from fixloop.lti.systems import StateSpace, poles_of, to_s_plane
from fixloop.region import LeftOf, Region, shrink_region, useful_decays
from fixloop.requirements import Metric, Requirement
from fixloop.spec.problem import Problem

_KEY = "controller.observer"
_STALE = ("worst_", "steps", "predictor")  # facts of a loop that measures every state
_FASTER = 2.0  # than the slowest pole of the state feedback, by default
# The method keeps this far inside the region: it cannot know what δ does to the observer.
_MARGINS = (0.04, 0.15, 0.4)
_AT_A_TIME = 2  # observers that are offered with each state feedback


def observer_at(
    A: ArrayLike, C: ArrayLike, poles: ArrayLike, period: float | None = None
) -> Matrix:
    """L such that A - L C has these eigenvalues. The `period` only words a refusal in s."""
    dual = as_pair(matrix(A).T, matrix(C).T)
    try:
        return PoleAssignment.of(*dual, poles).insensitive().T
    except Uncontrollable as error:
        raise Refusal(
            "The plant is unobservable: no output shows its "
            f"{format_poles(to_s_plane(error.fixed, period))}. "
            "Keep what cannot be seen among the observer's poles, or add a sensor that sees it."
        ) from None


def kalman_gain(
    A: ArrayLike, C: ArrayLike, process: ArrayLike, sensors: ArrayLike, period: float | None = None
) -> Matrix:
    """The steady Kalman gain for noises of these covariances on the states and on the outputs."""
    At, Ct = as_pair(matrix(A).T, matrix(C).T)
    W = weight_matrix(process, len(At), "process_noise")
    V = weight_matrix(sensors, Ct.shape[1], "measurement_noise", definite=True)
    require_observable(At.T, Ct.T, period, Region())
    dual = try_lqr(At, Ct, W, V, period)
    if dual is None:
        raise Refusal(
            "No stable Kalman gain was found. The process noise must stir every undamped mode: "
            "give one to each state, or give the observer a region."
        )
    return dual.K.T


def observers_in(
    A: Matrix, C: Matrix, period: float | None, region: Region, rate: float
) -> Iterator[Matrix]:
    """Gains that put every pole that the outputs show inside the region, the gentlest first.

    Kalman gains for a plant that is shifted by the decay have the least sensitive poles. Where
    they leave the region, the plant's own poles are moved into it.
    """
    scaling = scale_pair(A.T, C.T, period, rate)[2]
    W, V = np.diag(scaling.states**-2.0), np.diag(scaling.inputs**-2.0)
    for depth in (0.2, 0.6):
        inner = shrink_region(region, depth, rate)
        for noise in (0.1, 1.0, 0.003):
            L = _shifted_kalman(A, C, period, noise * W, V, inner.real_span[0])
            if L is not None and shrink_region(region, depth / 2, rate).holds(
                poles_of(A - L @ C, period)
            ):
                yield L
                break
        task = PoleAssignment.into(A.T, C.T, period, inner, rate)
        with contextlib.suppress(Refusal):
            yield task.insensitive().T


def _shifted_kalman(
    A: Matrix, C: Matrix, period: float | None, W: Matrix, V: Matrix, decay: float
) -> Matrix | None:
    dual = try_lqr(*shift_for_decay(A.T, C.T, decay, period, most_a_sample=10.0), W, V, period)
    return None if dual is None else dual.K.T


@dataclass(frozen=True, eq=False)
class ObserverDesign:
    reduced: ReducedPlant
    plant: Plant  # as the controller meets it: x and the pending outputs, seen through y
    section: ObserverSection
    poles_in: str | None

    @staticmethod
    def of(problem: Problem, options: ObserverOptions) -> "ObserverDesign":
        plant = problem.plant
        if isinstance(options, StaticOptions) and options.feedback_from == "outputs":
            raise InputError(_KEY, "it feeds gains on the states", "Remove it, or feedback_from")
        limited = isinstance(options, TuningOptions) and any(options.norm_limits().values())
        if plant.D.any() and options.integral:
            cause = "the integral is designed on C x, and the measured y also has D u"
            raise InputError("plant.D", cause, "Model the sensor's lag, so that D is zero")
        if limited and (plant.D.any() or plant.Dyw.any()):
            cause = "bounds on norms cannot be checked behind an observer when D or Dyw is not zero"
            raise InputError(_KEY, cause, 'Remove the bounds, or use "output-feedback"')
        given = options.observer
        section = given if isinstance(given, ObserverSection) else ObserverSection()
        estimator = ObserverDesign(
            ReducedPlant.of(problem, options),
            problem.loop_plant(measures_state=False),
            section,
            options.poles_in,
        )
        require_observable(*estimator.pair, problem.period, problem.region)
        return estimator

    @property
    def pair(self) -> tuple[Matrix, Matrix]:
        n = self.reduced.problem.plant.order
        return self.plant.A[:n, :n], self.plant.C[:, :n]

    def gains(self, whole: Matrix) -> Iterator[Matrix]:
        problem, section, (A, C) = self.reduced.problem, self.section, self.pair
        if section.poles is not None:
            if len(section.poles) != len(A):
                cause = f"there are {len(section.poles)} poles for {len(A)} states"
                raise InputError(f"{_KEY}.poles", cause, "Give one to each state of the plant")
            poles = requested_poles(problem, section.poles, self.poles_in, f"{_KEY}.poles")
            yield observer_at(A, C, poles, problem.period)
        elif section.kalman:
            yield kalman_gain(A, C, *self._noises(), problem.period)
        else:
            for region in self._regions(whole):
                rate = typical_rate(problem.plant, region)
                yield from observers_in(A, C, problem.period, region, rate)

    def _regions(self, whole: Matrix) -> list[Region]:
        """The observer's own region, or else the fast part of the loop's and then all of it."""
        problem, (A, C) = self.reduced.problem, self.pair
        if self.section.region is None:
            slowest, fastest = useful_decays(problem.region, problem.period)
            wanted = -_FASTER * self.reduced.poles(whole).real.max()
            fast = Region((LeftOf(-min(wanted, (2 * slowest + fastest) / 3)),))
            return [problem.region & fast, problem.region]
        region = problem.region & self.section.region.region()
        slowest, fastest = region.real_span
        if slowest >= fastest:
            cause = f"it has no point in common with the loop's region ({problem.region})"
            raise InputError(f"{_KEY}.region", cause, "Widen one of them")
        require_observable(A, C, problem.period, region)
        return [region]

    def _noises(self) -> tuple[Matrix, Matrix]:
        """Covariances on the states and on y. Sampling averages an intensity over a period."""
        plant, given = self.reduced.problem.plant, self.section.process_noise
        on_states = isinstance(given, list) and len(given) == plant.order != plant.Bw.shape[1]
        entry = np.eye(plant.order) if on_states else plant.Bw
        W = weight_matrix(given, entry.shape[1], f"{_KEY}.process_noise")
        V = weight_matrix(
            self.section.measurement_noise, len(plant.C), f"{_KEY}.measurement_noise", definite=True
        )
        if self.reduced.period and not plant.period:
            entry = hold(plant.A, entry, self.reduced.period)[1]
            W, V = W / self.reduced.period, V / self.reduced.period
        return entry @ W @ entry.T, V

    def join(self, law: StateFeedback, whole: Matrix, L: Matrix) -> Dynamic:
        """Its states are x as foreseen a sample ago, the pending outputs, then the integrals."""
        loop, plant, sums = self.reduced.loop, self.plant, len(self.reduced.tracked)
        n, outputs, references = len(L), len(plant.C), law.references
        # Each signal is a map from (the states, the references, y).
        states, r, y = np.vsplit(np.eye(loop.order + references + outputs), [loop.order, -outputs])
        innovation = y - plant.C @ states[: plant.order]
        u = -whole @ states - whole[:, :n] @ self._correction(L) @ innovation
        u += 0 if law.Kr is None else law.Kr @ r
        ahead = plant.A @ states[: plant.order] + plant.B @ u
        ahead[:n] += L @ (innovation - plant.D @ u)
        step, keep = loop.period or 1.0, loop.period is not None
        integrals = [keep * states[plant.order :] + step * (y - r)] if sums else []
        top = np.vstack([ahead, *integrals])
        (A, B), (C, D) = np.hsplit(top, [loop.order]), np.hsplit(u, [loop.order])
        model = StateSpace(A, B, C, D, loop.period)
        # At a limit, the estimate follows the real output, and the sums give back the excess.
        unwind = -np.linalg.pinv(whole[:, plant.order :])
        antiwindup = np.vstack(
            [plant.B - np.pad(L @ plant.D, ((0, plant.order - n), (0, 0))), unwind]
        )
        tracked = np.eye(outputs)[:sums]
        if not sums and law.tracked is not None:
            tracked = law.tracked @ np.linalg.pinv(self.pair[1])
        return Dynamic(model, tracked, antiwindup=antiwindup)

    def _correction(self, L: Matrix) -> Matrix:
        """How this sample's y improves the estimate that u uses. It does not move the poles."""
        A = balance(self.pair[0])[0]
        if self.reduced.period is None or self.plant.D.any() or np.linalg.cond(A) > 1e3:
            return np.zeros(L.shape)
        return np.asarray(np.linalg.solve(self.pair[0], L))

    def fault(self, law: Dynamic) -> str | None:
        problem = self.reduced.problem
        poles = self.plant.close(feedback(law, problem.period)).s_poles()
        miss = describe_misplaced_poles(
            poles, problem.region, problem.fast_poles()
        ) or describe_ringing(problem, law)
        return miss and f"With the observer, the loop would have {miss}"

    def with_facts(self, inner: Controller, law: Dynamic, whole: Matrix, L: Matrix) -> Controller:
        """With the observer's gain, and as much of the method's evidence as still holds."""
        period, (A, C) = self.reduced.period, self.pair
        poles = np.sort(poles_of(A - L @ C, period))[::-1]
        gains = {k: v for k, v in vars(self.reduced.law(whole)).items() if k != "tracked"}
        facts: dict[str, Json] = {k: v for k, v in inner.facts.items() if not k.startswith(_STALE)}
        facts |= {name: gain.tolist() for name, gain in gains.items() if gain is not None}
        facts |= {"L": L.tolist(), "observer_poles": as_pairs(poles)}
        loop = self.plant.close(feedback(law, period)).s_poles()
        zones = tuple(
            replace(z, poles=int((abs(loop - z.centre) < z.radius).sum())) for z in inner.zones
        )
        plain = not (self.reduced.problem.plant.D.any() or self.plant.Dyw.any())
        promises = inner.promises if plain else None
        return replace(
            inner,
            law=law,
            gamma=None,
            facts=facts,
            zones=zones,
            promises=promises and partial(_through_outputs, promises, law.references, C),
            requirements=tuple(
                _ThroughOutputs(x, law.references, C) for x in inner.requirements if plain
            ),
        )


def _through_outputs(
    promises: Callable[[StateSpace], Sequence[Metric]], skip: int, C: Matrix, whole: StateSpace
) -> Sequence[Metric]:
    """Measures a state feedback's promises on a controller that sees only y = C x."""
    sensing = linalg.block_diag(np.eye(skip), C)
    B, D = (M[:, : len(sensing)] @ sensing for M in (whole.B, whole.D))
    return promises(replace(whole, B=B, D=D))


@dataclass(frozen=True, eq=False)
class _ThroughOutputs:
    """A state feedback's requirement, for a controller that sees only y = C x."""

    requirement: Requirement
    references: int
    C: Matrix

    def measure(self, controller: StateSpace) -> Sequence[Metric]:
        """Its figures for a controller from (r, y) to u, taken as one from (r, x) to u."""
        return _through_outputs(self.requirement.measure, self.references, self.C, controller)


def design_with_observer(
    problem: Problem, options: ObserverOptions, design: Design
) -> Iterator[Controller]:
    """The method's controllers, each behind observers that suit it."""
    estimator = ObserverDesign.of(problem, options)
    reduced, complaints = estimator.reduced, ["No observer gain was found"]

    def behind(inner: Controller, law: StateFeedback, whole: Matrix) -> Iterator[Controller]:
        for L in estimator.gains(whole):
            joined = estimator.join(law, whole, L)
            if miss := estimator.fault(joined):
                complaints.append(miss)
            else:
                yield estimator.with_facts(inner, joined, whole, L)

    last, offered = np.zeros(0), False
    waiting: Iterator[Controller] = iter(())
    for inner in _state_feedbacks(problem, options, design):
        assert isinstance(inner.law, StateFeedback)
        whole = reduced.with_delay_inside(reduced.whole(inner.law))
        if not np.array_equal(inner.law.K, last):
            last, waiting = inner.law.K, behind(inner, inner.law, whole)
        for controller in islice(waiting, _AT_A_TIME):
            offered = True
            yield controller
    if not offered:
        raise Refusal(f"{complaints[-1]}. Change controller.observer, or widen the region.")
    yield from waiting


def _state_feedbacks(
    problem: Problem, options: ObserverOptions, design: Design
) -> Iterator[Controller]:
    """The method's best controller for smaller and smaller regions."""
    # The spec's measurements are the outputs, which the method must not take for the states.
    problem = replace(problem, signals=None)
    rate, found = typical_rate(problem.plant, problem.region), False
    margins = () if problem.region == Region() else _MARGINS
    for margin in margins:
        smaller = replace(problem, region=shrink_region(problem.region, margin, rate))
        try:
            best = next(iter(design(smaller, options)))
        except Refusal:
            break
        found = True
        yield best
    if not found:
        yield from design(problem, options)
