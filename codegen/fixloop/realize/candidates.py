"""What a network is expected to cost, and how well to do, at each precision.

The order in which the options for a controller go to the certificate, and why.

The implementations of a law that are worth certifying, the cheapest first.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fixloop import InputError, Refusal
from fixloop.ir import Cpu
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.realize import dynamic
from fixloop.realize.arithmetic import FINEST, FINEST_TOLERANCE, Operand, Precision
from fixloop.realize.assemble import assemble, read_signals
from fixloop.realize.blocks import RoutineBuilder
from fixloop.realize.dynamic import state_feedback_network
from fixloop.realize.forms import TITLES, StateSpaceForm, structures
from fixloop.realize.implementation import Implementation, guarded, rounding_used
from fixloop.realize.network import Network, error_name
from fixloop.realize.pid import pids
from fixloop.realize.ports import Ports
from fixloop.realize.scales import NominalLoop, state_formats
from fixloop.spec.problem import CodeOptions, Problem

_OF_THE_FLOOR = 2.0  # the arithmetic's error, over that of the signals' own counts
_OF_THE_RANGE = 2.0**-24  # an error that single precision would make too
_OF_THE_MARGIN = 2.0**-8  # the share of the loop's margin that rounded gains may take
# Instructions for a product of 16 bits by 16, of 16 by 32, of 32 by 32, and one that keeps 64.
_WITHOUT_LONG_MULTIPLY, _WITHOUT_DSP, _WITH_DSP = (3, 8, 20, 28), (2, 3, 3, 4), (2.2, 2, 2.5, 4)
_MARGIN_OVER_DELTA = 2.0  # the region and the cost bind well before stability does
_OF_THE_BEST_MARGIN = 1 / 32  # a realization more sensitive than this is not worth its speed
_MOST_OPTIONS = 8
_COARSEST = 2.0**-8  # however wide the box, no gain is rounded by more
_UNBOXED_SHORT, _UNBOXED_LONG = 2.0**-13, 2.0**-22  # with no box, for 16- and 32-bit signals
_OVER_THE_LINEAR_LOOP = 16.0
_UNGUARDED = (
    "The first sample after init kicks the output unless the measurements are 0, since a loop in "
    "which w feeds through to y has no first-sample guard. Call {}_start after init."
)
_ILL_CONDITIONED = (
    "The controller is too ill-conditioned to realize: doubles cannot follow its response. Lower "
    "its order or its gains, or give it as matrices or in continuous time."
)
_PRICES: Mapping[str, tuple[float, float, float, float]] = {
    "cortex-m0": _WITHOUT_LONG_MULTIPLY,
    "cortex-m0plus": _WITHOUT_LONG_MULTIPLY,
    "cortex-m3": _WITHOUT_DSP,
}


@dataclass(frozen=True, eq=False)
class Option:
    """Estimates only: the certificate has the last word."""

    network: Network
    precision: Precision
    cost: float  # instructions
    margin: float  # the relative error that the loop bears in every coefficient
    error: float  # what the arithmetic adds to the measurements; 1 is as much as is welcome


def options(
    network: Network, loop: NominalLoop, tolerance: float, wanted: Vector, cpu: Cpu
) -> Iterator[Option]:
    """The network at ever finer precisions. `wanted` is the accuracy asked of each measurement."""
    if not loop.is_stable:  # any will serve for the certificate to say what is wrong
        yield Option(network, Precision(tolerance), _cost(network, FINEST, cpu), 0.0, 0.0)
        return
    boxed = _boxed_gains(network, loop)
    margin = loop.margin(boxed)
    tolerance = max(min(tolerance, margin * _OF_THE_MARGIN), FINEST_TOLERANCE)
    welcome = np.maximum(_OF_THE_FLOOR * loop.floor, _OF_THE_RANGE * loop.ports.ranges)
    welcome = np.minimum(welcome, np.maximum(wanted - loop.floor, loop.floor / 16))
    finer = max(tolerance / 256, FINEST_TOLERANCE)
    steps = Precision(tolerance, 16), Precision(tolerance), Precision(finer, 32, 60), FINEST
    for precision in dict.fromkeys(steps):
        error = loop.errors(_rounding_errors(network, loop, boxed, precision))
        yield Option(
            network, precision, _cost(network, precision, cpu), margin, (error / welcome).max()
        )


def _boxed_gains(network: Network, loop: NominalLoop) -> Matrix:
    """The rounded gains, from (states, measurements) to (next states, outputs)."""
    ports, n = loop.ports, len(network.memories)
    names = [f"state.{x.name}" for x in network.memories] + [x.source for x in ports.measurements]
    taps = dict(zip(names, np.eye(len(names)), strict=True))
    taps |= {error_name(ports, i): np.r_[np.zeros(n), -x] for i, x in enumerate(ports.tracked)}
    gains = np.zeros((len(network.rows), len(names)))
    for total, row in zip(gains, network.rows, strict=True):
        for term in row.terms:
            if not term.exact and term.source in taps:
                total += float(term.gain) * taps[term.source]
    return np.roll(gains, n, axis=0)


def _rounding_errors(
    network: Network, loop: NominalLoop, boxed: Matrix, precision: Precision
) -> Matrix:
    """What each shift adds to (next states, outputs), one to a column."""
    signals, _ = read_signals(network, loop.ports, RoutineBuilder())
    states, rows = state_formats(network, loop.ports, signals, precision)
    written, read = [], []
    for state, row in zip(states, rows[len(loop.ports.actuators) :], strict=True):
        bits = Operand.of_state(state).bits
        written.append(float(state.lsb) * sum(not x.exact or x.gain != 1 for x in row.terms))
        read.append(math.ldexp(state.lsb, bits - precision.multiplied_bits(bits)) - state.lsb)
    n = len(states)
    return np.hstack([np.eye(len(boxed), n) * written, boxed[:, :n] * read])


def _cost(network: Network, precision: Precision, cpu: Cpu) -> float:
    short, mixed, full, long = _PRICES.get(cpu, _WITH_DSP)
    if precision.long:
        price = long
    elif precision.tolerance < 2.0**-15:
        price = full
    else:
        price = mixed if precision.operand_bits > 16 else short
    terms = [term for row in network.rows for term in row.terms]
    products = sum(not x.exact for x in terms) + np.count_nonzero(network.tracking)
    per_state = 12 if precision.long else 3
    return float(price * products + len(terms) / 4 + len(network.memories) * per_state)


OptionTable: TypeAlias = Sequence[Option]  # one realization, at ever finer precisions


def distinct(tables: Sequence[OptionTable]) -> list[OptionTable]:
    """Small controllers come out the same in several forms. The first of each stays."""

    def alike(a: Option, b: Option) -> bool:
        figures = zip((a.cost, a.margin, a.error), (b.cost, b.margin, b.error), strict=True)
        return all(math.isclose(x, y, rel_tol=1e-6) for x, y in figures)

    return [x for k, x in enumerate(tables) if not any(alike(x[0], y[0]) for y in tables[:k])]


def leader(table: OptionTable) -> Option:
    """Its cheapest precision that is accurate enough; failing that, its most accurate."""
    return min(table, key=lambda x: (max(x.error, 1.0), x.cost))


def ranked(
    tables: Sequence[OptionTable], delta: float, own: OptionTable | None
) -> list[tuple[Option, str]]:
    """`own` is a realization whose box the controller may have been designed for."""
    reasons: dict[Option, str] = {}
    if own and leader(own).margin >= delta:
        reasons[leader(own)] = "the box is on the coefficients as they were stated"
    for option, why in _by_merit(tables, delta):
        reasons.setdefault(option, why if len(tables) > 1 else "")
    return list(reasons.items())[:_MOST_OPTIONS]


def _by_merit(tables: Sequence[OptionTable], delta: float) -> Iterator[tuple[Option, str]]:
    best = max(table[0].margin for table in tables)
    needed = min(max(_MARGIN_OVER_DELTA * delta, _OF_THE_BEST_MARGIN * best), best)
    sturdy = [table for table in tables if table[0].margin >= needed]
    first, *others = sorted(map(leader, sturdy), key=lambda x: (max(x.error, 1.0), x.cost))
    among = f"of {len(tables)} realizations"
    quality = (
        "cheapest {} with enough margin and accuracy" if first.error <= 1 else "most accurate {}"
    )
    yield first, "the " + quality.format(among)
    failed = first.margin
    for option in others:
        if option.margin > 1.2 * failed:
            failed = option.margin
            yield option, f"the cheapest {among} that certifies"
    most_robust = max(sturdy, key=lambda table: table[0].margin)
    cleanest = min(sturdy, key=lambda table: table[-1].error)
    for table, why in ((most_robust, "least sensitive"), (cleanest, "most accurate")):
        start = table.index(leader(table))
        yield from (
            (x, f"the {why} {among}") for x in table[start:] if x.error <= table[start].error
        )
    yield from ((x, f"the cheapest {among} that certifies") for x in others)


def implementations(problem: Problem, law: Law, code: CodeOptions) -> Iterator[Implementation]:
    """The first should do; the others are for a certificate that asks for more."""
    period, delta = problem.period, problem.delta
    if period is None:
        raise InputError("sampling", "the C needs a sample rate", "Add [sampling], with rate")
    ports = Ports.of(problem.signals, law, period)
    _check_keys(problem, code, law)
    widths = [x.value.bits for x in ports.measurements] + [x.limited.bits for x in ports.actuators]
    unboxed = _UNBOXED_SHORT if min(widths) < 24 else _UNBOXED_LONG
    tolerance = max(min(delta / 4, _COARSEST), FINEST_TOLERANCE) if delta else unboxed
    if isinstance(law, Pid):
        play = delta if delta and code.adjustable else 0.0
        found = pids(code.name, law, period, ports, tolerance, play)
    else:
        if isinstance(law, StateFeedback) and law.Kr is not None and law.Ki is None:
            tolerance = min(tolerance, unboxed)  # nothing takes out the error that they leave
        found = _networks(problem, code, law, ports, period, tolerance)
    found = (_with_guard(problem, code, law, x) for x in found)
    inside = (x for x in found if not delta or rounding_used(x.ideal, x.rounded) <= delta)
    first = next(inside, None)
    if first is None:
        raise Refusal(
            f"Membership fails: even the longest words round a gain by more than δ = {delta:g}. "
            "Raise controller.delta, or remove it."
        )
    yield first
    yield from inside


def _with_guard(
    problem: Problem, code: CodeOptions, law: Law, plain: Implementation
) -> Implementation:
    """If w feeds through to a measurement, that may jump at the first sample of a loop at rest.

    A guard would take the jump for the place of rest, and the Rounding claim would be false.
    """
    if not plain.presets:
        return plain
    plants = [problem.plant, *(problem.family.vertices() if problem.family else [])]
    if not law.measures_state and any(x.Dyw.any() for x in plants):
        return replace(plain, warnings=(_UNGUARDED.format(code.name),))
    return replace(plain, program=guarded(plain.program, plain.presets))


def _check_keys(problem: Problem, code: CodeOptions, law: Law) -> None:
    if code.realization and not isinstance(law, Dynamic):
        cause = "a PID or a state feedback has only one realization"
        raise InputError("controller.realization", cause, "Remove it")
    if not code.adjustable:
        return
    if not isinstance(law, Pid) or law.kd or law.setpoint_weight != 1 or not (law.kp and law.ki):
        cause = "only the gains of a PI with no set-point weight can be changed at run time"
        raise InputError("controller.adjustable", cause, "Remove it")
    if not problem.delta:
        cause = "adjustable gains need a box to stay in"
        raise InputError("controller.delta", cause, "Set it, for example to 0.1 for ±10 %")


def _networks(
    problem: Problem,
    code: CodeOptions,
    law: StateFeedback | Dynamic,
    ports: Ports,
    period: float,
    tolerance: float,
) -> Iterator[Implementation]:
    loop = NominalLoop(problem.loop_plant(law.measures_state), law.system(period), ports)
    sensors = problem.signals.measurements if problem.signals else []
    wanted = np.array([x.accuracy or math.inf for x in sensors])
    delta = problem.delta or 0.0

    def tabulate(network: Network, seen: NominalLoop) -> OptionTable:
        return list(options(network, seen, tolerance, wanted, code.cpu))

    if isinstance(law, StateFeedback):
        try:
            table = tabulate(state_feedback_network(law, loop, period), loop)
        except np.linalg.LinAlgError:
            raise Refusal(_ILL_CONDITIONED) from None
        order = ranked([table], delta, None)
    else:
        tables = _dynamic_tables(_forms(code, law, loop), loop, tabulate, delta)
        is_stated = delta and code.has_own_states and dynamic.is_sectioned(loop.law.A)
        own = tables.get("direct") if is_stated else None
        order = ranked(distinct(list(tables.values())), delta, own if len(tables) > 1 else None)
        if delta and not code.realization:
            order += _fed_by_output(tables.get("delta", ()), ports)
    for option, why in order:
        yield assemble(code.name, period, option.network, ports, option.precision, why)


def _fed_by_output(canonical: OptionTable, ports: Ports) -> list[tuple[Option, str]]:
    """A last resort for a wide box, where there is a direct gain and a single plain output."""
    if not canonical or len(ports.actuators) > 1 or ports.actuators[0].feedforward:
        return []
    plain = canonical[0].network
    first, *direct = plain.rows[0].terms
    if not (direct and first.exact and first.gain == 1):
        return []
    network, why = dynamic.fed_by_output(plain), "the first form that bears δ"
    finer = canonical[canonical.index(leader(canonical)) :]
    return [(replace(option, network=network), why) for option in finer]


def _forms(code: CodeOptions, law: Dynamic, loop: NominalLoop) -> dict[str, StateSpaceForm]:
    found, forced = dict(structures(loop, law.antiwindup)), code.realization
    if not found:
        raise Refusal(_ILL_CONDITIONED)
    if forced and forced not in found:
        cause = f'this controller has no "{forced}" form that keeps its response and integrators'
        names = ", ".join(f'"{x}"' for x in found)
        raise InputError("controller.realization", cause, f"Use {names}, or remove the key")
    return {forced: found[forced]} if forced else found


def _dynamic_tables(
    forms: Mapping[str, StateSpaceForm],
    loop: NominalLoop,
    tabulate: Callable[[Network, NominalLoop], OptionTable],
    delta: float,
) -> dict[str, OptionTable]:
    """States hold all that they can reach. Where that is too coarse at any word length, they hold
    what the linear loop needs, and saturate beyond it.
    """
    tables = {}
    for key, form in forms.items():
        title = TITLES[key] if len(form.A) else "static gain"
        seen = replace(loop, law=form.system)
        with suppress(np.linalg.LinAlgError):
            tables[key] = tabulate(dynamic.dynamic_network(title, form, loop.ports), seen)
    if not tables:
        raise Refusal(_ILL_CONDITIONED)
    if ranked(list(tables.values()), delta, None)[0][0].error > 1:
        for key, form in forms.items():
            title = f"{TITLES[key]}, scaled by closed-loop peak gains"
            seen = replace(loop, law=form.system)
            with suppress(np.linalg.LinAlgError):
                most = _OVER_THE_LINEAR_LOOP * seen.linear_sizes()
                network = dynamic.dynamic_network(title, form, loop.ports, most)
                tables[f"{key}, scaled"] = tabulate(network, seen)
    return tables
