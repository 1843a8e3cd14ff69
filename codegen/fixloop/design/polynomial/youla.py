"""All the controllers that stabilize a plant of any size, in state space.

A stabilizing state feedback K and output injection L give a doubly coprime factorization. Every
stabilizing controller is then their observer-based one, with a stable system Q from the observer's
innovation to the actuators.

State-feedback gains that put every pole within a region. By duality they serve observers too.

The observer-based controller with its free parameter, for plants with several inputs or outputs.

An internal model filters each error, and the observer and the feedback are designed for the plant
followed by that filter. The filter stays a block of its own, so that its poles are exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import PoleSetOptions, YoulaOptions
from fixloop.design.polynomial.family import hertz_asked, integrators_asked, internal_model
from fixloop.design.polynomial.pole_sets import SearchRegion
from fixloop.design.polynomial.problem import checked_poles, require_rational, unrefused
from fixloop.design.state_feedback.placement import place
from fixloop.lti import ComplexArray, Json, Matrix, Vector, matrix
from fixloop.lti.laws import Dynamic
from fixloop.lti.norms import hinf_norm
from fixloop.lti.plant import Plant
from fixloop.lti.poles import require_conjugates
from fixloop.lti.polynomials import format_roots, from_roots, roots
from fixloop.lti.riccati import lq_gain
from fixloop.lti.systems import StateSpace, from_s_plane, series, to_s_plane
from fixloop.lti.transfer import Transfer
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_WIDEST = 30.0  # a disc in s, relative to the fastest of the plant's poles
_URGES = (1e-6, 1e-3, 1e-1)  # weights on the state: near 0, the least effort is spent
_DEPTHS = (0.1, 0.25, 0.5, 0.8)
_OFFERS = 4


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
        return StateSpace(A - B @ K, inputs, outputs, _triangle(D), self.plant.period)

    def left(self) -> StateSpace:
        """[[Ṽ, -Ũ], [-Ñ, M̃]], the inverse of `right`: that is the Bézout identity."""
        A, B, C, D, L = self.plant.A, self.plant.B, self.plant.C, self.plant.D, self.L
        inputs, outputs = -np.hstack([B - L @ D, L]), np.vstack([-self.K, C])
        return StateSpace(A - L @ C, inputs, outputs, _triangle(-D), self.plant.period)

    def controller(self, parameter: StateSpace | None = None) -> StateSpace:
        """From r - y to u, where u = -K x̂ + Q ν and ν = y - r - C x̂ - D u is the innovation."""
        A, B, C, D = self.plant.A, self.plant.B, self.plant.C, self.plant.D
        Q = parameter or StateSpace.static(np.zeros(D.T.shape), self.plant.period)
        if not Q.is_stable():
            raise Refusal("The parameter is not stable, and so the loop would not be. Change it.")
        loop = np.eye(len(Q.D)) + Q.D @ D
        if linalg.svdvals(loop).min() < 1e-12:
            raise Refusal("This parameter makes the controller improper: I + Q(∞) D is singular.")
        # Each signal is a map from (x̂, the parameter's state, r - y).
        innovation = np.hstack([-C, np.zeros((len(C), Q.order)), -np.eye(len(C))])
        u = np.linalg.solve(loop, np.hstack([-self.K, Q.C, 0 * Q.D]) + Q.D @ innovation)
        n = len(A) + Q.order
        state = np.hstack([linalg.block_diag(A, Q.A), np.zeros((n, len(C)))])
        state += np.vstack([self.L, Q.B]) @ (innovation - D @ u)
        state[: len(A)] += B @ u
        return StateSpace(state[:, :n], state[:, n:], u[:, :n], u[:, n:], self.plant.period)


def _triangle(D: Matrix) -> Matrix:
    return np.block([[np.eye(D.shape[1]), np.zeros(D.T.shape)], [D, np.eye(len(D))]])


def gains_within(
    search_region: SearchRegion, A: Matrix, B: Matrix, excused: int = 0
) -> Iterator[Matrix]:
    """Some K for u = -K x. At most `excused` fast eigenvalues of A - B K are outside the region.

    Riccati's equation fills a disc and keeps the gain low. Placement serves where no disc does.
    """
    if not len(A):
        yield B.T
        return
    found = [_into_disc(A, B, *disc, urge) for disc in _discs(search_region) for urge in _URGES]
    found += [_gain_by_placement(A, B, search_region, depth, excused) for depth in _DEPTHS]
    for K in found:
        if (
            K is not None
            and np.isfinite(K).all()
            and search_region.holds(np.linalg.eigvals(A - B @ K) + 0j)
        ):
            yield K


def _gain_by_placement(
    A: Matrix, B: Matrix, search_region: SearchRegion, depth: float, excused: int
) -> Matrix | None:
    try:
        return place(A, B, search_region.pull_inside(np.linalg.eigvals(A) + 0j, depth, excused))
    except Refusal:
        return None


def _discs(search_region: SearchRegion) -> Iterator[tuple[float, float]]:
    """Centres and radii: for each of some decay rates, a large disc that reaches it."""
    for rate in search_region.rates()[:6]:
        right = float(from_s_plane(np.array(-rate + 0j), search_region.period).real)
        behind = search_region.edge[search_region.edge.real < right] - right
        widest = (
            right
            if search_region.period
            else _WIDEST * max(abs(search_region.plant_roots).max(initial=0), rate)
        )
        radius = min(0.85 * (abs(behind) ** 2 / (-2 * behind.real)).min(initial=np.inf), widest)
        yield right - radius, radius


def _into_disc(A: Matrix, B: Matrix, centre: float, radius: float, urge: float) -> Matrix | None:
    identity, inputs = np.eye(len(A)), np.eye(B.shape[1])
    try:
        with np.errstate(all="ignore"):
            scale = _reach(A - (centre + radius) * identity, B)
            A, B = (A - centre * identity) / radius * scale / scale[:, None], B / scale[:, None]
            sizes = np.linalg.norm(B, axis=0).clip(min=1e-300)
            B = B / sizes
            K = lq_gain(A, B, urge * identity, inputs, period=1.0)  # the disc is now the unit one
            return np.asarray(K * radius / sizes[:, None] / scale)
    except (np.linalg.LinAlgError, ValueError):
        return None


def _reach(A: Matrix, B: Matrix) -> Vector:
    """How far the inputs move each state, at the pace of A's modes: the size to scale it by."""
    pace = np.exp(np.log(abs(np.linalg.eigvals(A)).clip(min=1e-300)).mean())
    shifts = (A - factor * pace * 1j * np.eye(len(A)) for factor in (0.3, 1.0, 3.0))
    reach = np.max([abs(np.linalg.solve(shifted, B)).max(axis=1) for shifted in shifts], axis=0)
    return np.asarray(np.where(reach > 0, reach, reach.max() or 1.0))


@dataclass(frozen=True, eq=False)
class _AugmentedPlant:
    problem: Problem
    search_region: SearchRegion
    plant: Plant  # sampled and delayed
    model: StateSpace  # the internal model, on each error

    @property
    def augmented(self) -> StateSpace:
        return series(self.plant.system(), self.model)

    @property
    def observed(self) -> list[int]:
        """The states but for the inputs still on their way, which the controller knows."""
        own, delayed = self.problem.plant.order, self.plant.order
        return [*range(own), *range(delayed, delayed + self.model.order)]

    def injection(self, gain: Matrix) -> Matrix:
        L = np.zeros(self.augmented.C.T.shape)
        L[self.observed] = gain.T
        return L

    def dual(self) -> tuple[Matrix, Matrix]:
        system, kept = self.augmented, self.observed
        return system.A[np.ix_(kept, kept)].T, system.C[:, kept].T


def design(problem: Problem, options: PoleSetOptions) -> Iterator[Controller]:
    require_rational(problem)
    parameter = _parameter(problem, options) if isinstance(options, YoulaOptions) else None
    poles = checked_poles(problem, options)
    setting = _setting(problem, options, poles)
    found = _chosen(setting) if poles is None else [_placed(setting, poles)]
    return unrefused(partial(_to_controller, setting, each, parameter) for each in found[:_OFFERS])


def _setting(
    problem: Problem, options: PoleSetOptions, poles: ComplexArray | None
) -> _AugmentedPlant:
    plant = problem.loop_plant(measures_state=False)
    period = problem.period
    decay = 0.0 if poles is None else -to_s_plane(poles, period).real.max() / 2
    search_region = SearchRegion.of(
        problem, options, plant.system().poles(), np.zeros(0, complex), decay
    )
    den = internal_model(period, integrators_asked(options), hertz_asked(options, period))
    if den.degree() and plant.inputs < len(plant.C):
        cause = f"{len(plant.C)} outputs need as many actuators, and the plant has {plant.inputs}"
        raise InputError("controller", cause, "Remove integral, track, reject and reject_hz")
    # Any stable zeros would do: these make the filter 1 but for the frequencies that it is for.
    zeros = from_s_plane(
        1j * to_s_plane(roots(den), period).imag - search_region.rates()[2], period
    )
    one = Transfer(from_roots(zeros), den, period).state_space()
    A, B, C, D = (
        linalg.block_diag(*[part] * len(plant.C)) for part in (one.A, one.B, one.C, one.D)
    )
    return _AugmentedPlant(problem, search_region, plant, StateSpace(A, B, C, D, period))


def _placed(setting: _AugmentedPlant, poles: ComplexArray) -> Factorization:
    system, search_region, count = setting.augmented, setting.search_region, len(setting.observed)
    if len(poles) != 2 * count:
        cause = (
            f"{len(poles)} are listed, and the loop has {count} of feedback and {count} of observer"
        )
        raise InputError("controller.poles", cause, f"List {2 * count}, the feedback's first")
    feedback, observer = np.split(poles, 2)
    require_conjugates(feedback, "controller.poles")
    waiting = system.order - count
    delays = np.zeros(waiting, dtype=np.complex128)
    if waiting and not search_region.has(0):
        delays = from_s_plane(
            delays - search_region.fastest * np.linspace(0.6, 0.85, waiting), search_region.period
        )
    K = place(system.A, system.B, np.append(feedback, delays))
    return Factorization(system, K, setting.injection(place(*setting.dual(), observer)))


def _chosen(setting: _AugmentedPlant) -> list[Factorization]:
    """Pairs of gains, those first whose loop is least sensitive along the region's edge."""
    system, search_region = setting.augmented, setting.search_region
    excused = search_region.fast.count - (system.order - len(setting.observed))
    feedbacks = list(gains_within(search_region, system.A, system.B))
    injections = list(
        map(setting.injection, gains_within(search_region, *setting.dual(), max(excused, 0)))
    )
    found: dict[float, Factorization] = {}
    if feedbacks and injections:
        best = Factorization(system, feedbacks[len(feedbacks) // 2], injections[0])
        # The observer for one feedback, the feedback for that observer, and the observer again.
        for observer in (True, False, True):
            pairs = product([best.K], injections) if observer else product(feedbacks, [best.L])
            trials = (Factorization(system, K, L) for K, L in pairs)
            found |= {_peak(setting, trial): trial for trial in trials}
            best = found[min(found)]
    if not found:
        raise Refusal(
            f"No gains were found that put the poles in {setting.search_region.region}. A mode "
            "outside it "
            "may be out of the actuators' reach or the sensors' sight, or a zero of the plant may "
            "block the internal model. Widen the region, or check B and C."
        )
    return [found[peak] for peak in sorted(found)]


def _sensitivity(plant: Plant, controller: StateSpace) -> StateSpace:
    """From a disturbance at the outputs to the outputs, under a controller of the error."""
    identity = np.eye(len(plant.C))
    seen = replace(plant, Bw=0 * plant.C.T, Dyw=identity, Cz=plant.C, Dzu=plant.D, Dzw=identity)
    return seen.close(replace(controller, B=-controller.B, D=-controller.D))


def _peak(setting: _AugmentedPlant, factors: Factorization) -> float:
    law, at = series(setting.model, factors.controller()), setting.search_region.boundary[::2]
    sensitivity = _sensitivity(setting.plant, law).at(at)
    return float(np.linalg.norm(sensitivity, axis=(1, 2)).max())


def _to_controller(
    setting: _AugmentedPlant, factors: Factorization, parameter: StateSpace | None
) -> Controller:
    problem, outputs = setting.problem, len(setting.plant.C)
    law = series(setting.model, factors.controller(parameter))
    s = _sensitivity(setting.plant, law).s_poles()
    if not (s.real < 0).all() or not problem.region.holds(s, problem.fast_poles()):
        raise Refusal(
            f"The loop has poles at s = {format_roots(s[problem.region.excess(s) >= 0][:6])}, "
            "outside "
            f"the region {problem.region}. Change poles or the parameter, or widen the region."
        )

    def promises(rounded: StateSpace) -> list[Metric]:
        of_error = replace(rounded, B=-rounded.B[:, outputs:], D=-rounded.D[:, outputs:])
        return [Metric("peak of the sensitivity", hinf_norm(_sensitivity(setting.plant, of_error)))]

    facts: dict[str, Json] = {"feedback_gain": factors.K.tolist(), "injection": factors.L.tolist()}
    if law.D.shape == (1, 1):
        facts["num"], facts["den"] = Transfer.of_system(law).coefficients()
    return Controller(Dynamic(law), facts=facts, promises=promises)


def _parameter(problem: Problem, options: YoulaOptions) -> StateSpace | None:
    given = options.parameter
    if given is None:
        return None
    inputs, outputs, n = problem.plant.inputs, len(problem.plant.C), len(given.A or ())
    shapes = {"A": (n, n), "B": (n, outputs), "C": (inputs, n), "D": (inputs, outputs)}
    parts = []
    for name, (height, width) in shapes.items():
        rows = getattr(given, name)
        if rows is not None and [len(row) for row in rows] != [width] * height:
            cause = f"it must have {height} rows of {width}"
            raise InputError(f"controller.parameter.{name}", cause, "Check its shape")
        parts.append(np.zeros((height, width)) if rows is None else matrix(rows))
    parameter = StateSpace(parts[0], parts[1], parts[2], parts[3], problem.period)
    if not parameter.is_stable():
        cause = f"it is not stable as a {'discrete' if problem.period else 'continuous'} system"
        raise InputError("controller.parameter.A", cause, "Only a stable parameter stabilizes")
    return parameter
