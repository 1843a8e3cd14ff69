"""All the controllers that stabilize a plant of any size, in state space.

A stabilizing state feedback K and output injection L give a doubly coprime factorization. Every
stabilizing controller is then their observer-based one, with a stable system Q from the observer's
innovation to the actuators (Kučera's lecture notes, chapter 4). The loop's poles are those of
A - B K, of A - L C and of Q.

An internal model filters each error, and K and L are designed for the plant followed by that
filter. The filter stays a block of its own, so that its poles are exact.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller, require_region
from fixloop.design.polynomial import PoleSetOptions, YoulaOptions
from fixloop.design.polynomial import problem as single_loop
from fixloop.design.polynomial.family import internal_model
from fixloop.design.polynomial.pole_sets import SearchRegion, default_decay
from fixloop.design.state_feedback.placement import place
from fixloop.lti import ComplexArray, Json, Matrix, matrix, norms, riccati
from fixloop.lti.laws import Dynamic, feedback
from fixloop.lti.plant import Plant
from fixloop.lti.poles import require_conjugates
from fixloop.lti.polynomials import from_roots, roots
from fixloop.lti.systems import StateSpace, from_s_plane, series, to_s_plane
from fixloop.lti.transfer import Transfer
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_SINGULAR = 1e-12  # of a matrix near I: the rounding of doubles, and little more
# The search's constants worked in trials.
_WIDEST = 30.0  # a disc in s, relative to the fastest of the plant's poles
_STATE_WEIGHTS = (1e-6, 1e-3, 1e-1)  # near 0, the least effort is spent
_DEPTHS = (0.1, 0.25, 0.5, 0.8)  # how far inside the region poles are placed
_CANDIDATES = 4  # designs that are handed on to be certified


@dataclass(frozen=True, eq=False)
class Factorization:
    """The plant is N M⁻¹ = M̃⁻¹ Ñ, for gains that make A - B K and A - L C stable."""

    plant: StateSpace
    K: Matrix
    L: Matrix

    def __post_init__(self) -> None:
        for name, factor in (("A - B K", self.right()), ("A - L C", self.left())):
            if not factor.is_stable():
                raise Refusal(f"{name} is not stable, so neither are the factors. Change the gain.")

    def right(self) -> StateSpace:
        """[[M, U], [N, V]]. The central controller is u = U V⁻¹ y."""
        A, B, C, D, K = self.plant.A, self.plant.B, self.plant.C, self.plant.D, self.K
        inputs, outputs = np.hstack([B, self.L]), np.vstack([-K, C - D @ K])
        return StateSpace(A - B @ K, inputs, outputs, _unit_triangle(D), self.plant.period)

    def left(self) -> StateSpace:
        """[[Ṽ, -Ũ], [-Ñ, M̃]], the inverse of `right`: that is the Bézout identity."""
        A, B, C, D, L = self.plant.A, self.plant.B, self.plant.C, self.plant.D, self.L
        inputs, outputs = -np.hstack([B - L @ D, L]), np.vstack([-self.K, C])
        return StateSpace(A - L @ C, inputs, outputs, _unit_triangle(-D), self.plant.period)

    def controller(self, parameter: StateSpace | None = None) -> StateSpace:
        """From e = r - y to u. The observer is a plant of its own, closed by η = Q ν:

        x̂' = A x̂ + B u + L ν,    ν = -e - C x̂ - D u,    u = -K x̂ + η.
        """
        A, B, C, D, K, L = self.plant.A, self.plant.B, self.plant.C, self.plant.D, self.K, self.L
        Q = parameter or StateSpace.static(0 * D.T, self.plant.period)
        if not Q.is_stable():
            raise Refusal("The parameter is not stable, and so the loop would not be. Change it.")
        if linalg.svdvals(np.eye(len(K)) + Q.D @ D).min() < _SINGULAR:
            raise Refusal("This parameter makes the controller improper: I + Q(∞) D is singular.")
        by_eta = A - B @ K - L @ (C - D @ K), B - L @ D, D @ K - C, -D
        by_error = -L, -np.eye(len(C))
        to_u = -K, np.eye(len(K)), 0 * D.T
        return Plant(*by_eta, *by_error, *to_u, self.plant.period).close(Q)


def _unit_triangle(D: Matrix) -> Matrix:
    return np.block([[np.eye(D.shape[1]), np.zeros(D.T.shape)], [D, np.eye(len(D))]])


def design(problem: Problem, options: PoleSetOptions) -> Iterator[Controller]:
    """The method for objective = "youla", and for "place" with several inputs or outputs."""
    problem.require_sampled_dead_time()
    parameter = _parameter(problem, options)
    listed = single_loop.listed_poles(problem, options)
    task = _AugmentedPlant(problem, options)
    found = task.search() if listed is None else [task.place(listed)]
    return single_loop.skip_refused(partial(task.to_controller, parameter), found[:_CANDIDATES])


class _AugmentedPlant:
    """The plant as the controller meets it, followed by the internal model on each output."""

    def __init__(self, problem: Problem, options: PoleSetOptions) -> None:
        self.problem = problem
        self.plant = problem.loop_plant(measures_state=False)
        period = problem.period
        poles = self.plant.system().poles()
        outputs = len(self.plant.C)
        hertz = single_loop.listed_hertz(options, period)
        decay = default_decay(problem, options, poles, zeros=poles[:0])
        self.region = SearchRegion(problem, poles, decay)
        den = internal_model(period, single_loop.integrator_count(options), hertz)
        if den.degree() and self.plant.inputs < outputs:
            cause = f"{outputs} outputs need as many actuators, and there are {self.plant.inputs}"
            raise InputError("controller", cause, "Remove integral, track, reject and reject_hz")
        # Any stable zeros would do: these make the filter 1 but for the frequencies that it is for.
        zeros = 1j * to_s_plane(roots(den), period).imag - self.region.rates[2]
        one = Transfer(from_roots(from_s_plane(zeros, period)), den, period).state_space()
        A, B, C, D = (linalg.block_diag(*[M] * outputs) for M in (one.A, one.B, one.C, one.D))
        self.model = StateSpace(A, B, C, D, period)
        self.system = series(self.plant.system(), self.model)
        # The controller knows the inputs that are still on their way, and observes the rest.
        self.delays = self.plant.order - problem.plant.order
        known = slice(problem.plant.order, self.plant.order)
        self.observed = kept = np.delete(np.eye(self.system.order), known, axis=0)
        self.dual = kept @ self.system.A.T @ kept.T, kept @ self.system.C.T

    def place(self, poles: ComplexArray) -> Factorization:
        """With the first half of these poles from the feedback, and the rest from the observer."""
        if len(poles) != 2 * (count := len(self.observed)):
            cause = f"{len(poles)} are listed, and the feedback and the observer have {count} each"
            raise InputError("controller.poles", cause, f"List {2 * count}, the feedback's first")
        require_conjugates(poles[:count], "controller.poles")
        of_delay = np.zeros(self.delays, dtype=np.complex128)
        if 0 not in self.region:
            of_delay -= self.region.fastest * np.linspace(0.6, 0.85, self.delays)
            of_delay = from_s_plane(of_delay, self.problem.period)
        K = place(self.system.A, self.system.B, np.append(poles[:count], of_delay))
        return Factorization(self.system, K, (place(*self.dual, poles[count:]) @ self.observed).T)

    def search(self) -> list[Factorization]:
        """Pairs of gains, those first whose loop is least sensitive along the region's edge."""
        excused = max(self.region.fast.count - self.delays, 0)
        feedbacks = _gains_within(self.region, self.system.A, self.system.B, 0)
        duals = _gains_within(self.region, *self.dual, excused)
        injections = [(gain @ self.observed).T for gain in duals]
        if not (feedbacks and injections):
            raise Refusal(
                f"No gains were found that put the poles in {self.region.region}. A mode outside "
                "it may be out of the actuators' reach or the sensors' sight, or a zero of the "
                "plant may block the internal model. Widen the region, or check B and C."
            )
        found: dict[float, Factorization] = {}
        best = Factorization(self.system, feedbacks[len(feedbacks) // 2], injections[0])
        # The observer for one feedback, the feedback for that observer, and the observer again.
        for observer in (True, False, True):
            pairs = product([best.K], injections) if observer else product(feedbacks, [best.L])
            trials = (Factorization(self.system, K, L) for K, L in pairs)
            found |= {self._peak(trial): trial for trial in trials}
            best = found[min(found)]
        return [found[peak] for peak in sorted(found)]

    def to_controller(self, parameter: StateSpace | None, factors: Factorization) -> Controller:
        """Raises Refusal if the loop is outside the region."""
        law = Dynamic(series(self.model, factors.controller(parameter)))
        require_region(self.problem, law, "Change poles or the parameter, or widen the region")
        facts: dict[str, Json] = {"feedback_gain": factors.K.tolist()}
        facts["injection"] = factors.L.tolist()
        if law.model.D.shape == (1, 1):
            facts["num"], facts["den"] = Transfer.of_system(law.model).coefficients()
        return Controller(law, facts=facts, requirements=(self,))

    def measure(self, controller: StateSpace) -> list[Metric]:
        """The method's figure, ‖S‖∞ at the outputs, under this controller from (r, y) to u."""
        sensitivity = self.plant.close(controller, ["noise"], ["y"])
        return [Metric("peak of the sensitivity", norms.hinf_norm(sensitivity))]

    def _peak(self, factors: Factorization) -> float:
        law = feedback(Dynamic(series(self.model, factors.controller())), self.problem.period)
        sensitivity = self.plant.close(law, ["noise"], ["y"]).at(self.region.boundary[::2])
        return float(np.linalg.norm(sensitivity, axis=(1, 2)).max())


def _gains_within(region: SearchRegion, A: Matrix, B: Matrix, excused: int) -> list[Matrix]:
    """Some K for u = -K x. At most `excused` fast eigenvalues of A - B K are outside the region.

    Riccati's equation fills a disc and keeps the gain low. Placement serves where no disc does.
    By duality, the same gains serve an observer.
    """
    if not len(A):
        return [B.T]
    found = []
    for disc, weight in product(_discs(region), _STATE_WEIGHTS):
        with suppress(ValueError):
            found.append(riccati.lq_gain_in_disc(A, B, *disc, weight))
    for depth in _DEPTHS:
        with suppress(Refusal):
            found.append(place(A, B, region.pull_inside(np.linalg.eigvals(A) + 0j, depth, excused)))
    finite = (K for K in found if np.isfinite(K).all())
    return [K for K in finite if not region.miss(np.linalg.eigvals(A - B @ K) + 0j)]


def _discs(region: SearchRegion) -> Iterator[tuple[float, float]]:
    """Centres and radii: for each of some decay rates, a large disc whose right end is there.

    The circle through that end and a point at the offset d from it has the radius |d|²/(-2 Re d).
    """
    for rate in region.rates[:6]:
        right = float(from_s_plane(np.array(-rate + 0j), region.period).real)
        d = region.boundary[region.boundary.real < right] - right
        widest = right if region.period else _WIDEST * abs(region.plant_roots).max(initial=rate)
        radius = min(0.85 * (abs(d) ** 2 / (-2 * d.real)).min(initial=np.inf), widest)
        yield right - radius, radius


def _parameter(problem: Problem, options: PoleSetOptions) -> StateSpace | None:
    """The spec's Q."""
    if not isinstance(options, YoulaOptions) or (given := options.parameter) is None:
        return None
    outputs, inputs = problem.plant.D.shape
    n = len(given.A or ())
    shapes = {"A": (n, n), "B": (n, outputs), "C": (inputs, n), "D": (inputs, outputs)}
    parts = {}
    for name, (height, width) in shapes.items():
        rows = getattr(given, name)
        if rows is not None and [len(row) for row in rows] != [width] * height:
            cause = f"it must have {height} rows of {width}"
            raise InputError(f"controller.parameter.{name}", cause, "Check its shape")
        parts[name] = np.zeros((height, width)) if rows is None else matrix(rows)
    parameter = StateSpace(**parts, period=problem.period)
    if not parameter.is_stable():
        cause = f"it is not stable as a {'discrete' if problem.period else 'continuous'} system"
        raise InputError("controller.parameter.A", cause, "Only a stable parameter stabilizes")
    return parameter
