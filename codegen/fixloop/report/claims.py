"""Rounding and Envelope with their conditions, worded once for every place that shows them.

The certificate in words: each claim, and what it rests on.

The comment that opens a controller's C, and the claims in it, which the README has too.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np

from fixloop.checker.codec import encode
from fixloop.checker.membership import adjustable_gains
from fixloop.checker.record import box_size, digest
from fixloop.checker.rounding import UNLIMITED
from fixloop.checker.statement import Assumptions, Proof, Statement
from fixloop.ir.structure import TYPE_RANGE
from fixloop.report.document import (
    NOT_FINITE,
    Claim,
    Mark,
    PageTable,
    amount,
    capitalized,
    counted,
    percent,
)
from fixloop.report.loop import but_for, excused_words
from fixloop.report.performance import figure_lines
from fixloop.spec.drive import DriveSpec

DRIVE_CONDITIONS = (
    "The claims of the loops hold while nothing saturates. No envelope and no bound on rounding "
    "is claimed for a drive. How the machine behaves under all the loops together is not proved."
)
_MOST_LISTED = 8
_SHARE_DIGITS = 2
_LINEAR = "the model, the timing, and that nothing saturates"
_NOMINAL = "the nominal plant, the timing, and that nothing saturates"
COMPILER = (
    "The compiler",
    "It is right, shifts negative values arithmetically, and narrows by dropping high bits; the C "
    "does not compile without the last two. The proofs are about the program that is read back "
    "from the C. That each inline helper computes what it is read as is tested, not proved.",
)
_REGENERATE = (
    "do not edit. Regenerate with `fixloop build SPEC -o DIR`, and re-check with "
    "`fixloop verify DIR`. This code is yours, free of any conditions."
)
_NEARLY_UNLIMITED = UNLIMITED / 10  # the certificate's figure is rounded down


@dataclass(frozen=True)
class InputBound:
    """How large one input may be inside the envelope."""

    name: str
    size: float
    unit: str = ""
    span: float | None = None  # what the size is a share of; a disturbance may have nothing
    span_name: str = "its range"
    count: float = 0.0  # its smallest step; a disturbance has none

    @property
    def is_empty(self) -> bool:
        """Whether the input may only be 0."""
        return self.size <= self.count

    @property
    def is_unlimited(self) -> bool:
        return self.size >= _NEARLY_UNLIMITED

    def __str__(self) -> str:
        if self.is_unlimited:
            return f"{self.name} of any size"
        if not self.size:
            return f"{self.name} at 0 only"
        notes = [f"{_share(self.size, self.span)} of {self.span_name}"] if self.span else []
        notes += ["less than one count"] * self.is_empty
        below = f"{self.name} below {amount(self.size, self.unit)}"
        return f"{below} ({', '.join(notes)})" if notes else below


def input_bounds(proof: Proof) -> list[InputBound]:
    return [_input_bound(proof.statement, *x) for x in proof.certificate.envelope.items()]


def has_envelope(proof: Proof) -> bool:
    """An input that reaches no limit at all says nothing of the loop if the others must be 0."""
    limited = [x for x in input_bounds(proof) if not x.is_unlimited]
    return not limited or any(x.size for x in limited)


def rounding_words(proof: Proof) -> str:
    units = {x.name: x.unit for x in proof.statement.program.step.inputs}
    bounds = proof.certificate.error_bound.items()
    moves = _listed([f"{x} by at most {amount(bound, units.get(x, ''))}" for x, bound in bounds])
    if has_envelope(proof):
        return f"From rest and inside the envelope{_gains(proof)}, rounding moves {moves}."
    return (
        "No proved reach, since the envelope is empty. Only from rest, and only for as long as "
        f"nothing happens to saturate{_gains(proof)}, would rounding move {moves}."
    )


def envelope_words(proof: Proof) -> str:
    if not has_envelope(proof):
        return f"Empty: {empty_cause(proof)}, so no input is proved to keep it from saturating."
    each = input_bounds(proof)
    words = f"From rest{_gains(proof)}, nothing saturates with {_listed([str(x) for x in each])}."
    if sum(not x.is_unlimited for x in each) > 1:
        words += " That is for each alone; together, their fractions of these must sum below 1."
    return words


def rests_at_a_limit(proof: Proof) -> bool:
    return any(low >= 0 or high <= 0 for low, high in proof.statement.setting.limits)


def empty_cause(proof: Proof) -> str:
    if rests_at_a_limit(proof):
        return "the loop rests at a limit"
    return "rounding alone may take the loop to a limit"


def _gains(proof: Proof) -> str:
    return ", with the initial gains" if adjustable_gains(proof.statement.program) else ""


def _input_bound(statement: Statement, name: str, size: float) -> InputBound:
    step, setting = statement.program.step, statement.setting
    limits = [max(-low, high) for low, high in setting.limits]
    port = next((x for x in step.inputs if x.name == name), None)
    if port is None:
        if not np.array_equal(setting.plant.Bw, setting.plant.B):
            return InputBound(name, size)
        k = int(re.sub(r"\D", "", name) or "0")  # "disturbance[k]" adds to actuator k
        return InputBound(name, size, step.outputs[k].unit, limits[k], "the limit")
    measured = [x.name for x in statement.ideal.inputs if x.role == "measurement"]
    spans = {f"{x}_ref": span for x, span in zip(measured, setting.ranges, strict=True)}
    spans |= {f"{x.name}_ff": span for x, span in zip(step.outputs, limits, strict=True)}
    whole_word = float(TYPE_RANGE[port.ctype].high * port.lsb)  # for a sum of measurements
    span = spans.get(name.rstrip("0123456789"), whole_word)
    return InputBound(name, size, port.unit, span, count=float(port.lsb))


def _share(size: float, span: float) -> str:
    """Rounded down, so that the claim is never shown wider than it is."""
    share = Context(_SHARE_DIGITS, ROUND_FLOOR).divide(Decimal(str(size)), Decimal(str(span)))
    return percent(float(share))


def _listed(texts: Sequence[str]) -> str:
    rest = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + f" (and {rest} more in result.json)" * (rest > 0)


NO_OVERFLOW = Claim(
    "proved",
    "No overflow",
    "No sequence of inputs makes any operation overflow, and the outputs stay within their limits.",
    "the compiler, and that only the generated functions write the state",
)


def box_claims(proof: Proof, delta_used: float) -> Iterator[Claim]:
    """Region, Cost and Membership."""
    statement, claims = proof.statement, proof.certificate
    plants = " and every plant in the ranges" if statement.setting.family else ""
    every = f"With each coefficient anywhere within ±{percent(claims.delta)}{plants}"
    region = f"{every}, the poles keep to {statement.setting.region}{but_for(claims.fast_poles)}."
    if statement.zones:
        region += " Each zone holds its number of poles."
    if claims.pole_radius:
        region += f" Every pole has |z| < {claims.pole_radius:g}."
    if claims.largest_delta > claims.delta:
        region += f" The region alone holds up to ±{percent(claims.largest_delta)}."
    yield Claim("proved", "Region", region, _LINEAR)
    cost = f"Throughout that box, the H∞ norm from w to z is at most γ = {claims.gamma:g}."
    yield Claim("proved", "Cost", cost, _LINEAR)
    member = (
        f"The rounded coefficients lie in the box. Rounding uses {percent(delta_used)}, and "
        f"leaves {percent(claims.delta - delta_used)}."
    )
    if adjustable_gains(statement.program):
        member += " So do all the gains that are accepted at run time."
    yield Claim("proved", "Membership", member, "the compiler")


def signal_claims(proof: Proof) -> Iterator[Claim]:
    """Rounding and Envelope. With an empty envelope, neither is shown as proved."""
    mark: Mark = "proved" if has_envelope(proof) else "not proved"
    cycles = " This bounds limit cycles too, for all time." * has_envelope(proof)
    rounding = (
        f"{rounding_words(proof)} That is against the same coefficients in real arithmetic.{cycles}"
    )
    assumed = "the sensors, the model and the timing"
    yield Claim(mark, "Rounding", rounding, assumed)
    shapes = " The inputs may have any shape." * has_envelope(proof)
    yield Claim(mark, "Envelope", envelope_words(proof) + shapes, assumed)


def figure_claims(proof: Proof, measured: Mapping[str, Any]) -> Iterator[Claim]:
    """`measured` is from `Performance.measured`."""
    if allowed := proof.certificate.fast_poles:
        places = excused_words(measured["excused_poles"], allowed)
        yield Claim("measured", "Excused poles", capitalized(places), _NOMINAL)
    for name, words in figure_lines(measured):
        yield Claim("measured", name, f"{capitalized(words)}.", _NOMINAL)


def metric_claims(measured: Mapping[str, Any]) -> Iterator[Claim]:
    """`measured` is that part of result.json."""
    if worst := measured["worst_gamma_found"]:
        text = f"The largest norm that a search found in the box is {amount(worst)}."
        yield Claim("measured", "Worst norm", text, _LINEAR)
    for promise in measured["promises"]:
        value, limit, unit, name = (promise[x] for x in ("value", "limit", "unit", "name"))
        text = capitalized(NOT_FINITE) if value is None else amount(value, unit)
        asked = "" if limit is None else f"; the limit is {amount(limit, unit)}"
        text += f" with the rounded coefficients{asked}."
        yield Claim("measured", capitalized(name), text, _LINEAR)


def assumptions(setting: Assumptions) -> PageTable:
    sensors = "Each gives the count nearest to the true value. Each actuator applies its count."
    rows = [("The model", model(setting)), ("The timing", timing(setting))]
    return PageTable(("Assumption", "What it means"), [*rows, ("The sensors", sensors), COMPILER])


def model(setting: Assumptions) -> str:
    plant, ranges = setting.plant, setting.family.parameters if setting.family else ()
    sizes = [counted(plant.order, "state"), counted(plant.inputs, "input")]
    if plant.dead_time:
        sizes.append(f"a dead time of {amount(plant.dead_time, 's')}")
    sizes += [f"{x.name} constant from {x.low:g} to {x.high:g}" for x in ranges]
    return (
        f"The plant is the linear model in proof.json: {', '.join(sizes)}. The disturbance w is "
        "constant over each sample. Nothing is claimed between samples."
    )


def timing(setting: Assumptions) -> str:
    sampling = setting.sampling
    return (
        f"The step runs at {1 / sampling.period:g} Hz, on a state that init has prepared. Its "
        f"outputs act after exactly {counted(sampling.delay, 'sample')}."
    )


def loop_banner(proof: Proof) -> Iterator[str]:
    if proof.statement.description:
        yield proof.statement.description
    yield f"Generated by fixloop: {_REGENERATE}"
    yield from loop_claims(proof)
    yield f"Proof {digest([encode(proof.statement), encode(proof.certificate)])[:16]}"


def loop_claims(proof: Proof) -> Iterator[str]:
    setting, claims = proof.statement.setting, proof.certificate
    yield (
        f"Proved for the linear plant model{'s' if setting.family else ''}, at "
        f"{1 / setting.sampling.period:.9g} Hz with a delay of "
        f"{counted(setting.sampling.delay, 'sample')}:"
    )
    yield (
        f"With the {box_size(proof)} anywhere within {percent(claims.delta)} of the design, "
        f"the poles keep to {setting.region}{but_for(claims.fast_poles)}, and the H-infinity norm "
        f"from disturbance to output is at most {claims.gamma}. Rounding moved none by more than "
        f"{percent(claims.delta_used)}. No input makes anything overflow."
    )
    unproved = "" if has_envelope(proof) else " (not proved)"
    yield f"Rounding{unproved}: {rounding_words(proof)}"
    yield f"Envelope{unproved}: {envelope_words(proof)}"


def drive_banner(description: str, claims: Iterable[str]) -> Iterator[str]:
    if description:
        yield description
    yield f"A field-oriented drive for an induction machine, generated by fixloop: {_REGENERATE}"
    yield from claims


def drive_claims(spec: DriveSpec, certificates: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """`certificates` has that part of result.json for each loop, by its name."""
    yield (
        "Proved for the whole step: no input makes anything overflow, and the compare values stay "
        f"within 0 to {spec.inverter.pwm_period}."
    )
    for name, claims in certificates.items():
        yield (
            f"Proved for the {name} loop's linear model at {1 / claims['period']:.9g} Hz, with "
            f"each gain within {percent(claims['delta'])} of its design: the poles keep to "
            f"{claims['region']}{but_for(claims['fast_poles'])}, and the H-infinity norm is at "
            f"most {claims['gamma']}. Rounding moved no gain by more than "
            f"{percent(claims['delta_used'])}."
        )
    yield DRIVE_CONDITIONS
