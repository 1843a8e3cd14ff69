"""The implementations of a law that are worth certifying, the cheapest first.

A PID has two: one in the cheapest formats that meet the tolerance, and one in the finest. Any other
controller is a `Network`, and a dynamic one has a network for each of its `forms`. Each network is
estimated at four precisions, by three figures:

    cost    the instructions of a step
    margin  the relative error that the loop tolerates in every coefficient
    error   the peak that the shifts add to the measurements, over what is acceptable

The cheapest with enough margin and error ≤ 1 goes to the certificate first. Should that fail, less
sensitive and more accurate ones follow.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fixloop import InputError, Refusal
from fixloop.ir.passes import core_class
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.realize import dynamic
from fixloop.realize.arithmetic import Quantity
from fixloop.realize.blocks import ProgramBuilder
from fixloop.realize.forms import TITLES, StateSpaceForm, structures
from fixloop.realize.implementation import ControllerBlock, Implementation, implement, rounding_used
from fixloop.realize.network import Network
from fixloop.realize.network_block import NetworkBlock
from fixloop.realize.pid import PidBlock
from fixloop.realize.pid_scales import PidCoefficients, PidFormats
from fixloop.realize.ports import Ports
from fixloop.realize.scales import FINEST, FINEST_TOLERANCE, NominalLoop, Precision, state_formats
from fixloop.spec.problem import CodeOptions, Problem

_COARSEST = 2.0**-8  # however wide the box, no gain is rounded by more
_UNBOXED_SHORT, _UNBOXED_LONG = 2.0**-13, 2.0**-22  # with no box, for 16- and 32-bit signals
_OF_THE_FLOOR = 2.0  # the arithmetic's error, over that of the signals' own counts
_OF_THE_RANGE = 2.0**-24  # an error that single precision would make too
_OF_THE_MARGIN = 2.0**-8  # the share of the loop's margin that rounded gains may take
# Instructions for a product of 16 bits by 16, of 16 by 32, of 32 by 32, and one that keeps 64, by
# `core_class`. They are rough, and only rank the options: `ir.passes.estimate` counts a step.
_PRODUCT_COSTS = np.array([(3, 8, 20, 28), (2, 3, 3, 4), (2.2, 2, 2.5, 4)])
_STATE_COSTS = {False: 3, True: 12}  # to load, limit and store a state, by whether it has 64 bits
_MARGIN_OVER_DELTA = 2.0  # the region and the cost bind well before stability does
_OF_THE_BEST_MARGIN = 1 / 32  # a realization more sensitive than this is not worth its speed
_BETTER_MARGIN = 1.2  # after a failure, a form with less than this times its margin would fail too
_MOST_OPTIONS = 8  # each costs an attempt at a proof
_OVER_THE_LINEAR_LOOP = 16.0  # four bits for transients at the limits, in a state that saturates
_ILL_CONDITIONED = (
    "The controller is too ill-conditioned to realize: doubles cannot follow its response. Lower "
    "its order or its gains, or give it as matrices or in continuous time."
)

_Choice: TypeAlias = tuple[ControllerBlock, str]  # with the reason to choose it


def implementations(problem: Problem, law: Law, code: CodeOptions) -> Iterator[Implementation]:
    """The first should do; the others are for a certificate that asks for more.

    If w feeds through to a measurement, that may jump at the first sample of a loop at rest. A
    guard would take the jump for the place of rest, and the Rounding claim would be false.
    """
    plants = [problem.plant, *(problem.family.vertices() if problem.family else [])]
    allows_guard = law.measures_state or not any(x.Dyw.any() for x in plants)
    delta = problem.delta or math.inf
    found = (implement(x, why, allows_guard) for x, why in _controllers(problem, law, code))
    inside = (x for x in found if rounding_used(x.ideal, x.rounded) <= delta)
    if (first := next(inside, None)) is None:
        raise Refusal(
            f"Membership fails: even the longest words round a gain by more than δ = {delta:g}. "
            "Raise controller.delta, or remove it."
        )
    yield first
    yield from inside


def _controllers(problem: Problem, law: Law, code: CodeOptions) -> Iterator[_Choice]:
    period, delta = problem.period, problem.delta or 0.0
    if period is None:
        raise InputError("sampling", "the C needs a sample rate", "Add [sampling], with rate")
    ports = Ports.of(problem.signals, law, period)
    _check_keys(code, law, delta)
    tolerance = _tolerance(law, ports, delta)
    new_builder = partial(ProgramBuilder, code.name, period)
    if isinstance(law, Pid):
        gains, adjustment = PidCoefficients.of(law, period), delta if code.adjustable else 0.0
        formats = PidFormats(gains, ports, Precision(tolerance), adjustment)
        return ((PidBlock(new_builder(), x), "") for x in formats.candidates())
    loop = NominalLoop(problem.loop_plant(law.measures_state), law.system(period), ports)
    sensors = problem.signals.measurements if problem.signals else []
    accuracy = np.array([x.accuracy or math.inf for x in sensors])
    search = _NetworkSearch(loop, tolerance, accuracy, delta, code)
    if isinstance(law, StateFeedback):
        order = search.rank_state_feedback(law, period)
    else:
        order = search.rank_dynamic(law)
    return ((NetworkBlock(new_builder(), x.network, x.precision), why) for x, why in order)


def _tolerance(law: Law, ports: Ports, delta: float) -> float:
    """The relative error that rounding may put in a gain: δ/4, or what suits the signals' words."""
    widths = [x.value.bits for x in ports.measurements] + [x.limited.bits for x in ports.actuators]
    unboxed = _UNBOXED_SHORT if min(widths) < 24 else _UNBOXED_LONG
    tolerance = max(min(delta / 4, _COARSEST), FINEST_TOLERANCE) if delta else unboxed
    if isinstance(law, StateFeedback) and law.Kr is not None and law.Ki is None:
        return min(tolerance, unboxed)  # no integrator takes out the error that the gains leave
    return tolerance


def _check_keys(code: CodeOptions, law: Law, delta: float) -> None:
    if code.realization and not isinstance(law, Dynamic):
        cause = "a PID or a state feedback has only one realization"
        raise InputError("controller.realization", cause, "Remove it")
    is_pi = isinstance(law, Pid) and law.kp and law.ki and not law.kd and law.setpoint_weight == 1
    if code.adjustable and not is_pi:
        cause = "only the gains of a PI with no set-point weight can be changed at run time"
        raise InputError("controller.adjustable", cause, "Remove it")
    if code.adjustable and not delta:
        cause = "adjustable gains need a box to stay in"
        raise InputError("controller.delta", cause, "Set it, for example to 0.1 for ±10 %")


@dataclass(frozen=True, eq=False)
class WordLengthOption:
    """A network at one precision. The figures are estimates: the certificate has the last word."""

    network: Network
    precision: Precision
    cost: float
    margin: float
    error: float

    def merit(self) -> tuple[float, float]:
        """Least for the cheapest that is accurate enough; failing that, for the most accurate."""
        return max(self.error, 1.0), self.cost


_Forms: TypeAlias = Mapping[str, StateSpaceForm]
_Table: TypeAlias = Sequence[WordLengthOption]  # one network, at ever finer precisions
_Ranking: TypeAlias = list[tuple[WordLengthOption, str]]  # each with the reason to choose it


@dataclass(frozen=True, eq=False)
class _NetworkSearch:
    """Estimates the networks of one controller, and ranks them."""

    loop: NominalLoop
    tolerance: float
    accuracy: Vector  # asked of each measurement, in physical units
    delta: float
    code: CodeOptions

    def rank_state_feedback(self, law: StateFeedback, period: float) -> _Ranking:
        """Its one network, at each precision that is worth a try."""
        with suppress(np.linalg.LinAlgError):
            network = dynamic.state_feedback_network(law, self.loop, period)
            return self._rank([self._table(network, self.loop)])
        raise Refusal(_ILL_CONDITIONED)

    def rank_dynamic(self, law: Dynamic) -> _Ranking:
        """States hold all that they can reach. Where that is too coarse at any word length, they
        hold what the linear loop needs, and saturate beyond it.
        """
        forms = _forms(self.code, law, self.loop)
        tables = dict(self._tables(forms, saturating=False))
        if not tables:
            raise Refusal(_ILL_CONDITIONED)
        if self._rank(list(tables.values()))[0][0].error > 1:
            tables |= self._tables(forms, saturating=True)
        is_stated = self.code.has_own_states and (dynamic.coupled_states(law.model.A) <= 1).all()
        own = tables.get("direct") if is_stated and self.delta and len(tables) > 1 else None
        order = self._rank(_distinct(list(tables.values())), own)
        if self.delta and not self.code.realization and "delta" in tables:
            order += _fed_by_output(tables["delta"])
        return order

    def _tables(self, forms: _Forms, saturating: bool) -> Iterator[tuple[str, _Table]]:
        suffix = ", scaled by closed-loop peak gains" if saturating else ""
        for key, form in forms.items():
            title = TITLES[key] + suffix if form.order or saturating else "static gain"
            loop = replace(self.loop, law=form)
            with suppress(np.linalg.LinAlgError):
                most = _OVER_THE_LINEAR_LOOP * loop.linear_sizes() if saturating else math.inf
                network = dynamic.dynamic_network(title, form, most)
                yield key + suffix, self._table(network, loop)

    def _table(self, network: Network, loop: NominalLoop) -> _Table:
        """With 16-bit operands, with 32-bit ones, with 64-bit states, and at the finest.

        An acceptable error is twice the floor that the signals' own counts cause. It is less if the
        accuracy that is asked leaves less, but never under a sixteenth of that floor.
        """
        if not loop.is_stable:  # any will serve for the certificate to say what is wrong
            cost = self._cost(network, FINEST)
            return [WordLengthOption(network, Precision(self.tolerance), cost, margin=0, error=0)]
        boxed = _boxed_gains(network)
        margin = loop.margin(boxed)
        tolerance = max(min(self.tolerance, margin * _OF_THE_MARGIN), FINEST_TOLERANCE)
        acceptable = np.maximum(_OF_THE_FLOOR * loop.floor, _OF_THE_RANGE * loop.ports.ranges)
        acceptable = np.minimum(acceptable, np.maximum(self.accuracy - loop.floor, loop.floor / 16))
        long = replace(FINEST, tolerance=max(tolerance / 2**8, FINEST_TOLERANCE))
        table = []
        for x in dict.fromkeys([Precision(tolerance, 16), Precision(tolerance), long, FINEST]):
            error = loop.peak_errors(_rounding_errors(network, boxed, x)) / acceptable
            table.append(WordLengthOption(network, x, self._cost(network, x), margin, error.max()))
        return table

    def _cost(self, network: Network, precision: Precision) -> float:
        """Instructions for the products, for adding the terms, and for keeping the states.

        Most additions are part of a multiply-accumulate, so a term counts a quarter.
        """
        short, mixed, full, long = _PRODUCT_COSTS[core_class(self.code.cpu)]
        if precision.long:
            each = long
        elif precision.tolerance < 2.0**-15:  # the gains need more than 16 bits
            each = full
        else:
            each = mixed if precision.operand_bits > 16 else short
        terms = [term for row in network.rows for term in row.terms]
        products = sum(not x.exact for x in terms) + np.count_nonzero(network.tracking)
        per_state = _STATE_COSTS[precision.long]
        return float(each * products + len(terms) / 4 + len(network.states) * per_state)

    def _rank(self, tables: Sequence[_Table], own: _Table | None = None) -> _Ranking:
        """`own` is a realization whose box the controller may have been designed for."""
        reasons: dict[WordLengthOption, str] = {}
        if own and own[0].margin >= self.delta:
            reasons[_from_best(own)[0]] = "the box is on the coefficients as they were stated"
        for option, why in _by_merit(tables, self.delta):
            reasons.setdefault(option, why if len(tables) > 1 else "")
        return list(reasons.items())[:_MOST_OPTIONS]


def _forms(code: CodeOptions, law: Dynamic, loop: NominalLoop) -> _Forms:
    found, forced = dict(structures(loop, law.antiwindup)), code.realization
    if found and forced and forced not in found:
        cause = f'this controller has no "{forced}" form that keeps its response and integrators'
        names = ", ".join(f'"{x}"' for x in found)
        raise InputError("controller.realization", cause, f"Use {names}, or remove the key")
    return {key: form for key, form in found.items() if key == forced or not forced}


def _boxed_gains(network: Network) -> Matrix:
    """The rounded gains, from (states, measurements) to (next states, outputs)."""
    ports, n = network.ports, len(network.states)
    names = [x.source for x in network.states] + [x.source for x in ports.measurements]
    taps = dict(zip(names, np.eye(len(names)), strict=True))
    taps |= zip(ports.errors, np.pad(-ports.tracked, ((0, 0), (n, 0))), strict=True)
    gains = np.zeros((len(network.rows), len(names)))
    for total, row in zip(gains, network.rows, strict=True):
        total += sum(float(x.gain) * taps.get(x.source, 0) for x in row.terms if not x.exact)
    return np.roll(gains, n, axis=0)


def _rounding_errors(network: Network, boxed: Matrix, precision: Precision) -> Matrix:
    """What each shift adds to (next states, outputs), one to a column.

    Writing a state loses up to one lsb for each term that is not a plain copy. Reading its leading
    bits loses the rest, times the gains on it.
    """
    states, rows = state_formats(network, precision)
    written, read = [], []
    for state, row in zip(states, rows[len(network.ports.actuators) :], strict=True):
        bits = Quantity.of(state).bits
        written.append(float(state.lsb) * sum(not x.exact or x.gain != 1 for x in row.terms))
        read.append(math.ldexp(state.lsb, bits - precision.multiplied_bits(bits)) - state.lsb)
    return np.hstack([np.eye(len(boxed), len(states)) * written, boxed[:, : len(states)] * read])


def _distinct(tables: Sequence[_Table]) -> list[_Table]:
    """Small controllers come out the same in several forms. The first of each stays."""
    figures = np.array([(x[0].cost, x[0].margin, x[0].error) for x in tables])
    alike = np.isclose(figures[:, None], figures, rtol=1e-6, atol=0).all(axis=2)
    return [table for k, table in enumerate(tables) if not alike[k, :k].any()]


def _by_merit(tables: Sequence[_Table], delta: float) -> Iterator[tuple[WordLengthOption, str]]:
    """The best; then those with ever more margin; finer words for the extremes; and the rest."""
    most = max(table[0].margin for table in tables)
    needed = min(max(_MARGIN_OVER_DELTA * delta, _OF_THE_BEST_MARGIN * most), most)
    robust = [table for table in tables if table[0].margin >= needed]
    first, *others = sorted((_from_best(x)[0] for x in robust), key=WordLengthOption.merit)
    among = f"of {len(tables)} realizations"
    cheapest = f"the cheapest {among} with enough margin and accuracy"
    yield first, cheapest if first.error <= 1 else f"the most accurate {among}"
    failed = first.margin
    for option in others:
        if option.margin > _BETTER_MARGIN * failed:
            failed = option.margin
            yield option, f"the cheapest {among} that certifies"
    least_sensitive = max(robust, key=lambda table: table[0].margin)
    most_accurate = min(robust, key=lambda table: table[-1].error)
    for table, why in ((least_sensitive, "least sensitive"), (most_accurate, "most accurate")):
        finer = _from_best(table)
        yield from ((x, f"the {why} {among}") for x in finer if x.error <= finer[0].error)
    yield from ((x, f"the cheapest {among} that certifies") for x in others)


def _from_best(table: _Table) -> _Table:
    """The option of the best merit, then the finer ones."""
    return table[table.index(min(table, key=WordLengthOption.merit)) :]


def _fed_by_output(canonical: _Table) -> _Ranking:
    """A last resort for a wide box, where there is a direct gain and a single plain output."""
    ports, terms = canonical[0].network.ports, canonical[0].network.rows[0].terms
    is_plain = len(ports.actuators) == 1 and not ports.feedforwards
    if not (is_plain and len(terms) > 1 and terms[0].exact and terms[0].gain == 1):
        return []
    network, why = dynamic.fed_by_output(canonical[0].network), "the first form that tolerates δ"
    return [(replace(option, network=network), why) for option in _from_best(canonical)]
