"""Tunes an observer for margins, and with it the state feedback if its objective is a cost.

A state feedback's own margins do not survive an observer (Doyle). The loop is not linear in the
gains K and L together, but it is a static gain around a larger plant, which holds the observer:

    ν = y - C x̂,    v = M ν,    x̂⁺ = A (x̂ + v) + B u,    u = -K (x̂ + v),    L = A M.

A continuous or predicting observer has x̂' = A x̂ + B u + v and u = -K x̂, with L = M. The matrix
of gains is [[K, 0], [0, -M]], from (the estimates and integrals, ν) to (u, v).

Where another method has fixed K, the cost is the noise that reaches the actuators. So the result is
the quietest observer that has the margins and is still fast.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice

import numpy as np
from scipy import linalg

from fixloop import Refusal
from fixloop.design.controller import Controller, Design, loop_figures
from fixloop.design.multiobjective.defaults import USUAL_SENSITIVITY, noise_bounds, usual_defaults
from fixloop.design.multiobjective.structure import GainStructure, PartPoles
from fixloop.design.multiobjective.synthesis import synthesize, tunes_to_requirements
from fixloop.design.multiobjective.weight import state_references, with_reference_gain
from fixloop.design.observer import ObserverOptions
from fixloop.design.observer.estimator import ObserverDesign
from fixloop.design.structured import StaticOptions, TuningOptions
from fixloop.design.structured.problem import (
    StaticGains,
    TuningProblem,
    free_where,
    norm_requirement,
    pole_requirement,
    tuning_problem,
    with_integrals,
)
from fixloop.design.structured.search import initial_guesses
from fixloop.lti import Matrix
from fixloop.lti.laws import Law, StateFeedback
from fixloop.lti.plant import Plant, sensor_matrix
from fixloop.lti.systems import StateSpace
from fixloop.optimize.descent import Iterate
from fixloop.optimize.worst_case import GainBox
from fixloop.region import Region
from fixloop.requirements import TunedRequirement
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import RequirementsSection, meets

_USUAL_MARGINS = RequirementsSection(phase_margin_deg=45.0, gain_margin_db=6.0)  # the textbook's
_MOST_GAINS = 40  # that are tuned unasked: more would take many times as long as the design
_REGULATORS = 21  # first guesses of K, each of which is tried with every observer
_OBSERVERS = 4  # first guesses of L that keep to the region, beside those that recover the margins
# Factors on δ, and margins. The C multiplies by products of K and L, whose box does more harm.
_LADDER = ((1.5, 0.01), (4.0, 0.04), (10.0, 0.1), (25.0, 0.2))


def controllers(problem: Problem, options: ObserverOptions, design: Design) -> Iterator[Controller]:
    """The method's controllers behind an observer: tuned, if their margins call for it."""
    observer = ObserverDesign(problem, options)
    plain = observer.controllers(design)
    if tunes_to_requirements(problem, options) and (_is_tuned(options) or not observer.is_given):
        yield from _tuned(observer, design)
    elif not observer.is_given and observer.C.size <= _MOST_GAINS:
        first = next(plain)
        plain = chain([first], plain)
        if not _has_usual_margins(problem, first.law):
            problem.budget.report("Tuning the observer for margins")
            with suppress(Refusal):
                yield from _tuned(observer, design)
    yield from plain


def _is_tuned(options: ObserverOptions) -> bool:
    return isinstance(options, StaticOptions) and options.method is None


def _has_usual_margins(problem: Problem, law: Law) -> bool:
    """On the nominal loop."""
    loop = loop_figures(problem, law)
    limits = _USUAL_MARGINS.limits() | {"max_sensitivity": USUAL_SENSITIVITY}
    return all(meets(key, getattr(loop, key), limit) for key, limit in limits.items())


def _tuned(observer: ObserverDesign, design: Design) -> Iterator[Controller]:
    """Those of each way to tune. If there are none, the first one's Refusal."""

    def structure_for(problem: Problem) -> GainStructure:
        changed = ObserverDesign(problem, observer.options)
        return next(_ObserverGains.each(changed, design)).structure

    refusals, found = [], False
    for gains in _ObserverGains.each(observer, design):
        try:
            for controller in synthesize(gains.structure, gains.defaults(), structure_for):
                found = True
                yield controller
        except Refusal as refusal:
            refusals.append(refusal)
            if not gains.inner:
                break  # with K fixed there is even less to be had
    if not found:
        raise refusals[0]


def _regulators(observer: ObserverDesign) -> list[Matrix]:
    """Full gains of LQ regulators of many strengths."""
    static = StaticGains(replace(observer.problem, signals=None), observer.options.integral)
    guesses = initial_guesses(static, tuning_problem(static.problem, static, {}))
    fulls = []
    for K in guesses[:: len(guesses) // _REGULATORS + 1]:
        with suppress(Refusal, ValueError):
            fulls.append(observer.reduced.move_delay_poles(observer.reduced.widen(K)))
    return fulls


@dataclass(frozen=True, eq=False)
class _ObserverGains:
    """An observer and a state feedback as one matrix of gains."""

    observer: ObserverDesign
    fulls: Sequence[Matrix]  # first guesses of the state feedback's full gain
    inner: Controller | None  # the method's own, if its gain is to be kept

    @staticmethod
    def each(observer: ObserverDesign, design: Design) -> Iterator["_ObserverGains"]:
        """First with K tuned too, if there are requirements and its objective is a cost.

        Then with the method's own K, for smaller and smaller regions. That moves the poles least,
        which a box on the C's coefficients may need.
        """
        problem, options = observer.problem, observer.options
        if _is_tuned(options) and tunes_to_requirements(problem, options):
            yield _ObserverGains(observer, _regulators(observer), None)
        if observer.is_given:
            return
        last = np.zeros(0)
        for inner in islice(observer.state_feedbacks(design), len(_LADDER)):
            assert isinstance(inner.law, StateFeedback)
            if not np.array_equal(inner.law.K, last):
                yield _ObserverGains(observer, [observer.full_gain(inner.law)], inner)
            last = inner.law.K

    def defaults(self) -> list[TunedRequirement]:
        """On the noise, the margins and the observer's speed, the weightiest first."""
        observer = self.observer
        found = sorted(usual_defaults(self.structure), key=lambda x: "noise" not in x.key)
        asked = observer.problem.requirements
        if not (asked.max_sensitivity or asked.phase_margin_deg or asked.gain_margin_db):
            found += self.structure.constraints(_USUAL_MARGINS)
        if self.inner and observer.section.region is None:
            found.append(self.poles_in(observer.regions(self.fulls[0])[0]))
        return found

    @cached_property
    def structure(self) -> GainStructure:
        """As `design.multiobjective` takes it."""
        observer, options = self.observer, self.observer.options
        guesses = self._guesses()
        structure = GainStructure(
            task=self._task(guesses[0]),
            guesses=guesses,
            augment=self._augment,
            law=self._law,
            describe=self._describe,
            tracked=np.eye(len(observer.C))[: None if self._has_references else 0],
            stepped=None if self.inner else self._stepped,
            weight=options.given_weight if options.integral and not self.inner else 1.0,
            options=options,
            integral=options.integral and not self.inner,
            ladder=_LADDER,
            cost_matters=not self.inner,
        )
        if not self.inner:
            return structure
        bounds = [*noise_bounds(structure), structure.noise("noise", 1.0)]
        cost = replace(bounds[0], key="noise", limit=None)
        task = replace(structure.task, requirements=(cost, *structure.task.requirements))
        return replace(structure, task=task)

    def poles_in(self, region: Region) -> TunedRequirement:
        """The error e = x - x̂ obeys e' = A e - (A or I) v, and ν = C e."""
        A, C, loop = self.observer.A, self.observer.C, self.observer.reduced.loop
        B = np.hstack([np.zeros((len(A), loop.inputs)), -self._injection])
        seen = np.vstack([np.zeros((loop.order, len(A))), C])
        error = Plant.from_matrices(A, B, seen, period=loop.period)
        closed = region if region.decay else pole_requirement(self.observer.problem).region & region
        return PartPoles(key="observer_poles", region=closed, allowed=0, fast_rate=0.0, part=error)

    @property
    def _has_references(self) -> bool:
        return self.observer.options.integral or self.observer.problem.requirements.has_step_bounds

    @property
    def _injection(self) -> Matrix:
        """L = this M."""
        return self.observer.A if self.observer.is_current else np.eye(len(self.observer.A))

    def _gains(self, full: Matrix, L: Matrix) -> Matrix:
        return np.asarray(linalg.block_diag(full, -np.linalg.solve(self._injection, L)))

    def _parts(self, K: Matrix) -> tuple[Matrix, Matrix]:
        """The full gain and L."""
        m, states = self.observer.reduced.loop.B.T.shape
        return K[:m, :states], -self._injection @ K[m:, states:]

    def _guesses(self) -> list[Matrix]:
        observer, found = self.observer, []
        recovering = list(observer.recovering_gains())
        for full in self.fulls:
            if observer.reduced.poles(full).real.max() < 0:
                gains = chain(islice(observer.gains(full), _OBSERVERS), recovering)
                found += [self._gains(full, L) for L in gains]
        if not found:
            raise Refusal(
                "No observer gain was found. Change controller.observer, or widen the region."
            )
        return found

    def _task(self, guess: Matrix) -> TuningProblem:
        """With no cost if the state feedback is kept."""
        observer, problem, options = self.observer, self.observer.problem, self.observer.options
        full, L = (np.ones(x.shape, bool) for x in self._parts(guess))
        if isinstance(options, StaticOptions) and options.pattern:
            static = StaticGains(problem, options.integral, pattern=options.pattern)
            full = observer.reduced.widen(static.bounds()[1]) != 0
        used = linalg.block_diag(full, L) > 0
        is_free = linalg.block_diag(full & (not self.inner), L & (not observer.is_given)) > 0
        low, high = (np.where(is_free, x, guess * used) for x in free_where(used))
        plants = tuple(map(self._augment, problem.loop_plants(measures_state=False)))
        in_box = is_free | (guess * used != 0)
        box = GainBox(plants, in_box, problem.delta or 0.0, problem.common_delta)
        limits = (
            options.norm_limits() if isinstance(options, TuningOptions) and not self.inner else {}
        )
        norms = (norm_requirement(problem, self._augment, False, *x) for x in limits.items())
        bounded: list[TunedRequirement] = list(norms)
        if observer.section.region is not None:
            bounded.append(self.poles_in(observer.regions(self.fulls[0])[0]))
        unpenalized = np.full(low.shape, math.inf)
        return TuningProblem(
            problem, box, pole_requirement(problem), tuple(bounded), low, high, unpenalized
        )

    def _augment(self, plant: Plant) -> Plant:
        """With v as a further input, and with the observer's signals in place of y."""
        model, (outputs, n) = self.observer.plant, self.observer.C.shape
        m, sums = plant.inputs, len(self.observer.reduced.tracked)
        order = model.order + sums
        # Each signal is a matrix that multiplies (the estimates, the integrals, u, v, y).
        ends = np.cumsum([model.order, sums, m, n])
        x, q, u, v, y = np.vsplit(np.eye(order + m + n + outputs), ends)
        added = np.eye(model.order, n) @ v
        corrected = x + added * self.observer.is_current
        ahead = model.A @ corrected + model.B @ u + added * (not self.observer.is_current)
        integrators = StateSpace.integrators(sums, plant.period)
        top = np.vstack([ahead, integrators.A @ q + integrators.B @ y[:sums]])
        bottom = np.vstack([corrected, q, y - model.C @ x - model.D @ u])
        (A, B), (C, D) = np.hsplit(top, [order]), np.hsplit(bottom, [order])
        wider = plant.transform(u=np.eye(m, m + n))
        inputs = np.eye(m + n, sensor_matrix(wider).shape[1], wider.order)
        signal = np.vstack([inputs, sensor_matrix(wider)])
        whole = wider.with_filter(StateSpace(A, B, C, D, plant.period), signal, "y")
        return whole.transform(y=np.eye(len(bottom), len(whole.C), outputs))

    def _stepped(self) -> Plant:
        """A reference leaves the estimate exact, so its response is the state feedback's."""
        problem, loop = self.observer.problem, self.observer.reduced.loop
        delayed = problem.loop_plant(measures_state=True).measuring_state()
        integral, tracked = self.observer.options.integral, self.observer.reduced.tracked
        tracked = np.pad(tracked, ((0, 0), (0, delayed.order - problem.plant.order)))
        augment = partial(with_integrals, tracked=tracked, trapezoidal=False)
        plant = state_references(problem, augment, delayed, integral)
        outputs, n = self.observer.C.shape
        m = loop.inputs
        return plant.transform(u=np.eye(m, m + n), y=np.eye(loop.order + outputs, loop.order))

    def _law(self, K: Matrix, weight: float) -> Law:
        observer, (full, L) = self.observer, self._parts(K)
        law = self.inner.law if self.inner else observer.reduced.law(full)
        assert isinstance(law, StateFeedback)
        if self._has_references and not self.inner:
            law = with_reference_gain(observer.problem, law, weight)
        return observer.join(law, full, L)

    def _describe(self, law: Law, point: Iterate) -> Controller:
        if self.inner:
            return self.observer.with_facts(self.inner, law, *self._parts(point.K))
        found = self.structure.task.controller(law, point)
        facts = self.observer.with_facts(Controller(law), law, *self._parts(point.K)).facts
        return replace(found, facts={**found.facts, **facts})
