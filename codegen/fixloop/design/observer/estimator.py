"""Runs any state-feedback method from the plant's outputs, through an observer.

The estimate obeys x̂' = A x̂ + B u + L (y - C x̂ - D u), so its error moves by A - L C. That is the
dual of state feedback: L comes from listed poles, from a region, or from Kalman's equation.

The observer knows the outputs that are still on their way, so its error does not feel the delay. By
the separation principle, the loop's poles are those of the state feedback and those of A - L C.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller, Design, describe_nominal_miss, requested_poles
from fixloop.design.observer import ObserverOptions, ObserverSection
from fixloop.design.state_feedback.predictor import ReducedPlant
from fixloop.design.structured import StaticOptions, TuningOptions
from fixloop.lti import Json, Matrix, matrix
from fixloop.lti.controllability import as_pair, require_observable, scale_pair, typical_rate
from fixloop.lti.laws import Dynamic, Law, StateFeedback
from fixloop.lti.numerics import balance, nonzero_or_one
from fixloop.lti.placement import PoleAssignment, Uncontrollable
from fixloop.lti.poles import as_pairs, format_poles
from fixloop.lti.riccati import shift_for_decay, try_lqr, weight_matrix
from fixloop.lti.sampling import hold
from fixloop.lti.systems import StateSpace, poles_of, to_s_plane
from fixloop.region import LeftOf, Region, sampled_real_span, shrink_region
from fixloop.requirements import Metric, Requirement
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import STEP_KEYS, RequirementsSection

_KEY = "controller.observer"
_STALE = ("worst_", "steps", "predictor")  # facts of a loop that measures every state
_FASTER = 2.0  # than the slowest pole of the state feedback, by default
# The method keeps this far inside the region: it cannot know what δ does to the observer.
_MARGINS = (0.04, 0.15, 0.4)
_AT_A_TIME = 2  # observers that are tried with one state feedback before the next
_DEPTHS = (0.2, 0.6)  # how far inside its region an observer's poles are aimed; from trials
_NOISES = (0.1, 1.0, 0.003)  # process noises over the sensors', in scaled units; from trials
_INPUT_NOISES = (1.0, 1e2, 1e4, 1e6)  # likewise, for the recovery of margins
_MOST_CONDITION = 1e3  # of a balanced A: beyond this, A⁻¹ L amplifies noise and rounding


def observer_at(
    A: ArrayLike, C: ArrayLike, poles: ArrayLike, period: float | None = None
) -> Matrix:
    """L such that A - L C has these eigenvalues. The `period` only words a refusal in s."""
    try:
        return PoleAssignment.of(*as_pair(matrix(A).T, matrix(C).T), poles).insensitive().T
    except Uncontrollable as error:
        hidden = format_poles(to_s_plane(error.fixed, period))
        raise Refusal(
            f"The plant is unobservable: no output shows its {hidden}. Keep what cannot be seen "
            "among the observer's poles, or add a sensor that sees it."
        ) from None


def kalman_gain(
    A: ArrayLike, C: ArrayLike, process: ArrayLike, sensors: ArrayLike, period: float | None = None
) -> Matrix:
    """The steady Kalman gain for noises of these covariances on the states and on the outputs.

    It is the transposed LQ gain of (Aᵀ, Cᵀ). With a `period`, the pair is discrete.
    """
    At, Ct = as_pair(matrix(A).T, matrix(C).T)
    W = weight_matrix(process, len(At), "process_noise")
    V = weight_matrix(sensors, Ct.shape[1], "measurement_noise", definite=True)
    require_observable(At.T, Ct.T, period, Region())
    dual = try_lqr(At, Ct, W, V, period)
    if dual is None:
        raise Refusal(
            "No stable Kalman gain was found. The process noise must excite every undamped mode: "
            "give one to each state, or give the observer a region."
        )
    return dual.K.T


class ObserverDesign:
    """The observers that a spec allows, and how each joins a state feedback.

    `plant` is as the controller meets it: x and the pending outputs, seen through y. A and C are
    its part for x. Options that cannot work behind an observer are refused, as is a hidden pole.
    """

    def __init__(self, problem: Problem, options: ObserverOptions) -> None:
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
        self.section = given if isinstance(given, ObserverSection) else ObserverSection()
        self.options = options
        self.problem = problem
        self.reduced = ReducedPlant(problem, options)
        self.plant = problem.loop_plant(measures_state=False)
        self.A = self.plant.A[: plant.order, : plant.order]
        self.C = self.plant.C[:, : plant.order]
        require_observable(self.A, self.C, problem.period, problem.region)

    @property
    def is_given(self) -> bool:
        """Whether the spec leaves no choice of L."""
        return self.section.poles is not None or self.section.kalman

    @cached_property
    def is_current(self) -> bool:
        """Whether this sample's y improves the estimate that u uses, by M = A⁻¹ L.

        That is the current estimator, as against the predicting one. The poles are the same.
        """
        is_invertible = np.linalg.cond(balance(self.A)[0]) <= _MOST_CONDITION
        return bool(self.reduced.period and is_invertible and not self.plant.D.any())

    def full_gain(self, law: StateFeedback) -> Matrix:
        """The law's gain on all the observer's states, with the delay's poles in the region."""
        return self.reduced.move_delay_poles(self.reduced.full_gain(law))

    def controllers(self, design: Design) -> Iterator[Controller]:
        """The method's controllers, each behind observers that suit it."""
        reasons = ["No observer gain was found"]

        def behind(inner: Controller, law: StateFeedback, full: Matrix) -> Iterator[Controller]:
            for L in self.gains(full):
                joined = self.join(law, full, L)
                if miss := describe_nominal_miss(self.problem, joined):
                    reasons.append(f"With the observer, the loop would have {miss}")
                else:
                    yield self.with_facts(inner, joined, full, L)

        last = np.zeros(0)
        found = False
        waiting: Iterator[Controller] = iter(())
        for inner in self.state_feedbacks(design):
            assert isinstance(inner.law, StateFeedback)
            full = self.full_gain(inner.law)
            if not np.array_equal(inner.law.K, last):
                last, waiting = inner.law.K, behind(inner, inner.law, full)
            for controller in islice(waiting, _AT_A_TIME):
                found = True
                yield controller
        if not found:
            raise Refusal(f"{reasons[-1]}. Change controller.observer, or widen the region.")
        yield from waiting

    def state_feedbacks(self, design: Design) -> Iterator[Controller]:
        """The method's best controller for smaller and smaller regions."""
        # The spec's measurements are the outputs, which the method must not take for the states.
        # Of the requirements, only those on a reference's step are the same behind an observer.
        steps = {key: getattr(self.problem.requirements, key) for key in STEP_KEYS}
        problem = replace(self.problem, signals=None, requirements=RequirementsSection(**steps))
        rate = typical_rate(problem.plant, problem.region)
        best = None
        for margin in () if problem.region == Region() else _MARGINS:
            smaller = replace(problem, region=shrink_region(problem.region, margin, rate))
            try:
                best = next(iter(design(smaller, self.options)))
            except Refusal:
                break
            yield best
        if best is None:
            yield from design(problem, self.options)

    def gains(self, full: Matrix) -> Iterator[Matrix]:
        """The gains L to try with this full gain of the state feedback."""
        period = self.problem.period
        if (pairs := self.section.poles) is not None:
            if len(pairs) != len(self.A):
                cause = f"there are {len(pairs)} poles for {len(self.A)} states"
                raise InputError(f"{_KEY}.poles", cause, "Give one to each state of the plant")
            poles = requested_poles(self.problem, pairs, self.options.poles_in, f"{_KEY}.poles")
            yield observer_at(self.A, self.C, poles, period)
        elif self.section.kalman:
            yield kalman_gain(self.A, self.C, *self._noises(), period)
        else:
            for region in self.regions(full):
                yield from self._gains_in(region)

    def recovering_gains(self) -> Iterator[Matrix]:
        """Kalman gains for ever more noise at the plant's input, unless the spec gives the gain.

        For a plant with no zero on the right, the loop then tends to the state feedback's own, with
        its margins (Doyle and Stein).
        """
        period, B = self.problem.period, self.reduced.B[: len(self.A)]
        W, V = self._unit_noises(typical_rate(self.problem.plant, self.problem.region))
        directions = B / nonzero_or_one(np.linalg.norm(B / np.sqrt(np.diag(W))[:, None], axis=0))
        for noise in () if self.is_given else _INPUT_NOISES:
            process = _NOISES[-1] * W + noise * directions @ directions.T
            if dual := try_lqr(self.A.T, self.C.T, process, V, period):
                yield dual.K.T

    def regions(self, full: Matrix) -> list[Region]:
        """The observer's own region, or else the fast part of the loop's and then all of it."""
        outer = self.problem.region
        if self.section.region is None:
            slowest, fastest = sampled_real_span(outer, self.problem.period)
            wanted = -_FASTER * self.reduced.poles(full).real.max()
            fast = Region((LeftOf(-min(wanted, (2 * slowest + fastest) / 3)),))
            return [outer & fast, outer]
        region = outer & self.section.region.region()
        if region.is_empty:
            cause = f"it has no point in common with the loop's region ({outer})"
            raise InputError(f"{_KEY}.region", cause, "Widen one of them")
        require_observable(self.A, self.C, self.problem.period, region)
        return [region]

    def _gains_in(self, region: Region) -> Iterator[Matrix]:
        """Gains that put every pole that the outputs show inside the region, the slowest first.

        Kalman gains for a plant that is shifted by the decay have the least sensitive poles. After
        each, the plant's own poles are moved into the region.
        """
        period = self.problem.period
        rate = typical_rate(self.problem.plant, region)
        W, V = self._unit_noises(rate)
        for depth in _DEPTHS:
            aimed, accepted = (shrink_region(region, share, rate) for share in (depth, depth / 2))
            shifted = shift_for_decay(self.A.T, self.C.T, aimed.real_span[0], period)
            for noise in _NOISES:
                dual = try_lqr(*shifted, noise * W, V, period)
                if dual and accepted.holds(poles_of(self.A - dual.K.T @ self.C, period)):
                    yield dual.K.T
                    break
            with contextlib.suppress(Refusal):
                yield PoleAssignment.into(self.A.T, self.C.T, period, aimed, rate).insensitive().T

    def _unit_noises(self, rate: float) -> tuple[Matrix, Matrix]:
        """Covariances on the states and on y that are 1 in the units that balance (A, C)."""
        scaling = scale_pair(self.A.T, self.C.T, self.problem.period, rate)[2]
        return np.diag(scaling.states**-2.0), np.diag(scaling.inputs**-2.0)

    def _noises(self) -> tuple[Matrix, Matrix]:
        """Covariances on the states and on y. Sampling averages an intensity over a period."""
        plant = self.problem.plant
        given, on_y = self.section.process_noise, self.section.measurement_noise
        on_states = isinstance(given, list) and len(given) == plant.order != plant.Bw.shape[1]
        G = np.eye(plant.order) if on_states else plant.Bw
        W = weight_matrix(given, G.shape[1], f"{_KEY}.process_noise")
        V = weight_matrix(on_y, len(plant.C), f"{_KEY}.measurement_noise", definite=True)
        if self.reduced.period and not plant.period:
            G = hold(plant.A, G, self.reduced.period)[1]
            W, V = W / self.reduced.period, V / self.reduced.period
        return G @ W @ G.T, V

    def join(self, law: StateFeedback, full: Matrix, L: Matrix) -> Dynamic:
        """From (r, y) to u. Its states are x̂, the pending outputs and the integrals.

        With the innovation ν = y - C x̂, it is u = -full (states) - K M ν + Kr r, where M is 0
        unless `is_current`. A sampled x̂ is the estimate that was made a sample ago.
        """
        loop, plant = self.reduced.loop, self.plant
        n, outputs = L.shape
        sums = len(self.reduced.tracked)
        # Each signal is a matrix that multiplies (the states, r, y).
        every = np.eye(loop.order + law.references + outputs)
        states, r, y = np.vsplit(every, [loop.order, -outputs])
        innovation = y - plant.C @ states[: plant.order]
        correction = np.linalg.solve(self.A, L) if self.is_current else np.zeros(L.shape)
        u = -full @ states - full[:, :n] @ correction @ innovation
        u += 0 if law.Kr is None else law.Kr @ r
        ahead = plant.A @ states[: plant.order] + plant.B @ u
        ahead[:n] += L @ (innovation - plant.D @ u)
        integrators = StateSpace.integrators(sums, loop.period)
        integrals = integrators.A @ states[plant.order :] + integrators.B @ (y[:sums] - r[:sums])
        A, B = np.hsplit(np.vstack([ahead, integrals]), [loop.order])
        model = StateSpace(A, B, u[:, : loop.order], u[:, loop.order :], loop.period)
        # At a limit, the estimate follows the real output, and the integrals give back the excess.
        antiwindup = np.vstack([plant.B, -np.linalg.pinv(full[:, plant.order :])])
        antiwindup[:n] -= L @ plant.D
        tracked = np.eye(outputs)[:sums]
        if not sums and law.tracked is not None:
            tracked = law.tracked @ np.linalg.pinv(self.C)
        return Dynamic(model, tracked, antiwindup=antiwindup)

    def with_facts(self, inner: Controller, law: Law, full: Matrix, L: Matrix) -> Controller:
        """With the observer's gain, and as much of the method's evidence as still holds."""
        poles = np.sort(poles_of(self.A - L @ self.C, self.reduced.period))[::-1]
        gains = {k: v for k, v in vars(self.reduced.law(full)).items() if k != "tracked"}
        facts: dict[str, Json] = {k: v for k, v in inner.facts.items() if not k.startswith(_STALE)}
        facts |= {name: gain.tolist() for name, gain in gains.items() if gain is not None}
        facts |= {"L": L.tolist(), "observer_poles": as_pairs(poles)}
        loop = self.problem.closed_loop(law).s_poles()
        zones = tuple(replace(zone, poles=zone.count(loop)) for zone in inner.zones)
        # With D or Dyw, y is more than C x, and the method's figures cannot be measured.
        measured = () if self.problem.plant.D.any() or self.plant.Dyw.any() else inner.requirements
        kept = tuple(_ThroughOutputs(x, law.references, self.C) for x in measured)
        return replace(inner, law=law, gamma=None, facts=facts, zones=zones, requirements=kept)


@dataclass(frozen=True, eq=False)
class _ThroughOutputs:
    """A state feedback's requirement, for a controller that sees only y = C x."""

    requirement: Requirement
    references: int
    C: Matrix

    def measure(self, controller: StateSpace) -> Sequence[Metric]:
        """Its figures for a controller from (r, y) to u, taken as one from (r, x) to u."""
        sensing = linalg.block_diag(np.eye(self.references), self.C)
        B, D = (M[:, : len(sensing)] @ sensing for M in (controller.B, controller.D))
        return self.requirement.measure(replace(controller, B=B, D=D))
