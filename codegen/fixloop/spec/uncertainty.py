"""The [uncertainty] section, the formulas that it allows in [plant], and the family of plants.

Formulas are evaluated at the nominal values before [plant] is validated, and kept as they were
written. The family is then the nominal plant with those formulas in place of its numbers.
"""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from fixloop import InputError
from fixloop.files.matlab import is_matrix_text, parse_matrix
from fixloop.lti import uncertain
from fixloop.lti.plant import LAYOUT, Plant, system_matrix
from fixloop.lti.uncertain import Entries, Formula, Parameter, UncertainPlant, evaluate, names
from fixloop.spec.plant import PlantSection
from fixloop.spec.read import Faults, split_message, validate
from fixloop.spec.section import Pair, Section

_MOST_UNCERTAIN = 6  # the cells of a proof multiply with each
_FORMULA_KEYS = ("num", "den", "A", "B", "C", "D", "Bw", "Dyw", "Cz", "Dzu", "Dzw", "dead_time")


class ParameterSection(Section):
    """A named quantity that formulas in [plant] may use."""

    range: Pair
    """Its lowest and highest values."""
    nominal: float | None = None
    """The value that the nominal plant has; by default the middle of the range."""

    @property
    def value(self) -> float:
        """The nominal value, in the unit of the range."""
        return self.range[0] / 2 + self.range[1] / 2 if self.nominal is None else self.nominal

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range[0] > self.range[1]:
            raise ValueError("the range runs backwards. Write [low, high]")
        if not self.range[0] <= self.value <= self.range[1]:
            raise ValueError("the nominal value is outside the range. Move it, or widen the range")
        return self


def _spelled_out(value: object) -> object:
    if isinstance(value, list):
        return {"range": value}
    if isinstance(value, str):
        raise ValueError("it is text. Write a number, or [low, high], without quotes")
    return {"range": [value, value]} if isinstance(value, int | float) else value


_SHORT_FORMS = BeforeValidator(_spelled_out, json_schema_input_type=float | Pair | ParameterSection)


class UncertaintySection(Section):
    """How far the real plant may be from the model.

    Each key names a parameter, `inertia = [0.01, 0.02]`, or a constant, `friction = 0.001`.
    Entries of [plant] may then be formulas, such as "friction/inertia".
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[ParameterSection, _SHORT_FORMS]] = Field(init=False)

    vertices: list[dict[str, Any]] = Field(default_factory=list, max_length=_MOST_UNCERTAIN)
    """Other plants, each as the keys in which it differs from [plant]. The real plant is any
    weighted mean of these and [plant]."""
    formulas: dict[str, str | list[Formula] | list[list[Formula]]] = Field(default_factory=dict)
    """The entries of [plant] as they were written. It is filled in when the spec is read."""

    @property
    def parameters(self) -> dict[str, ParameterSection]:
        """The keys that the user named."""
        return dict(self.__pydantic_extra__)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for name in self.parameters:
            if not re.fullmatch(r"[^\W\d]\w{0,39}", name) or not _is_name(name):
                remedy = "Choose another, of letters, digits and underscores"
                raise ValueError(f"a formula cannot use the name {name[:50]!r}. {remedy}")
        ranges = sum(p.range[0] < p.range[1] for p in self.parameters.values())
        if ranges > _MOST_UNCERTAIN:
            cause = f"{ranges} parameters are uncertain, and a proof can cover {_MOST_UNCERTAIN}"
            raise ValueError(f"{cause}. Give those that matter least as single numbers")
        if ranges and self.vertices:
            raise ValueError("it has both ranges and vertices. Keep one of the two")
        return self


def with_nominal(table: Mapping[str, Any]) -> Mapping[str, Any]:
    """A spec's raw table with the formulas of [plant] evaluated, and kept in [uncertainty]."""
    plant, uncertainty = table.get("plant"), table.get("uncertainty", {})
    if not isinstance(plant, Mapping) or not isinstance(uncertainty, Mapping):
        return table
    plant = {key: _from_matlab_text(key, value) for key, value in plant.items()}
    written = {key: plant[key] for key in _FORMULA_KEYS if _has_text(plant.get(key))}
    if not (written or uncertainty):
        return table
    section = validate(UncertaintySection, uncertainty, "uncertainty")
    values = {name: p.value for name, p in section.parameters.items()}
    formulas = section.formulas | written
    with Faults() as faults:
        for key, entries in formulas.items():
            try:
                plant[key] = _evaluated(entries, values)
            except ValueError as error:
                faults.add(f"plant.{key}", *split_message(str(error)))
    return {**table, "plant": plant, "uncertainty": {**uncertainty, "formulas": formulas}}


def formula_keys(table: Mapping[str, Any]) -> list[str]:
    """The keys of a spec's [plant] that hold text, which is a formula or a MATLAB matrix."""
    plant = table["plant"] if isinstance(table.get("plant"), Mapping) else {}
    return [f"plant.{key}" for key in _FORMULA_KEYS if _has_text(plant.get(key))]


def _from_matlab_text(key: str, value: object) -> object:
    if key not in _FORMULA_KEYS or not is_matrix_text(value):
        return value
    try:
        rows = parse_matrix(str(value))
    except ValueError as error:
        raise InputError(f"plant.{key}", *split_message(str(error))) from None
    return [x for row in rows for x in row] if key in ("num", "den") else rows


def _is_name(text: str) -> bool:
    try:
        return names(text) == {text}
    except ValueError:
        return False


def _has_text(entries: object) -> bool:
    return any(map(_has_text, entries)) if isinstance(entries, list) else isinstance(entries, str)


def _evaluated(entry: object, values: Mapping[str, float]) -> object:
    """With a number in place of each formula. Raises ValueError("cause. Remedy")."""
    if isinstance(entry, list):
        return [_evaluated(part, values) for part in entry]
    if not isinstance(entry, str):
        return entry
    if unknown := sorted(names(entry) - set(values)):
        cause = f"{entry[:60]!r} uses {unknown[0][:50]}, which has no value"
        raise ValueError(f"{cause}. Add it to [uncertainty] as a number or a range")
    try:
        value = evaluate(entry, values, float)
    except ZeroDivisionError:
        value = math.inf
    if not math.isfinite(value):
        cause = f"{entry[:60]!r} is not finite at the nominal values"
        raise ValueError(f"{cause}. Check the values in [uncertainty]")
    return value


def read_plants(table: Mapping[str, Any], folder: Path) -> tuple[Plant, UncertainPlant | None]:
    """A spec's nominal plant, and the family about it, or None if it is known exactly.

    The table is that of `with_nominal`. A relative `file` is looked for in `folder`.
    """
    given = validate(PlantSection, table["plant"], "plant")
    section = validate(UncertaintySection, table.get("uncertainty") or {}, "uncertainty")
    plant = given.plant(folder)
    if section.vertices:
        base = given.model_dump(exclude_unset=True)
        vertices = [_vertex(k, base | x, plant, folder) for k, x in enumerate(section.vertices)]
        return plant, _hull(plant, vertices)
    is_uncertain = any(p.range[0] < p.range[1] for p in section.parameters.values())
    return plant, _family(given, section, plant) if is_uncertain else None


def _family(given: PlantSection, section: UncertaintySection, plant: Plant) -> UncertainPlant:
    named = [Parameter(x, p.range[0], p.range[1], p.value) for x, p in section.parameters.items()]
    ranges = tuple(p for p in named if p.low < p.high)
    constants = tuple(sorted((p.name, p.low) for p in named if p.low == p.high))
    entries = _formulas(given, section, plant)
    dead_time = _dead_time(section, ranges, plant)
    sizes = plant.order, plant.inputs, len(plant.C)
    family = UncertainPlant(ranges, entries, *sizes, constants, plant.period, dead_time)
    _check_formulas(family)
    if not np.allclose(system_matrix(family.at({})), system_matrix(plant), rtol=1e-9):
        cause = "its formulas cannot be combined with the matrices from elsewhere"
        raise InputError("plant", cause, "Write the whole plant in the spec")
    return family


def _vertex(index: int, table: Mapping[str, Any], nominal: Plant, folder: Path) -> Plant:
    key = f"uncertainty.vertices[{index}]"
    try:
        plant = validate(PlantSection, table).plant(folder)
    except InputError as error:
        inner = error.key.removeprefix("plant").strip(".")
        raise InputError(f"{key}.{inner}".strip("."), error.cause, error.remedy) from None
    if _outline(plant) != _outline(nominal):
        cause = "its order, signals, period or dead time are not those of [plant]"
        raise InputError(key, cause, "Change only the values of the entries")
    return plant


def _outline(plant: Plant) -> tuple[object, ...]:
    return plant.A.shape, plant.D.shape, plant.Dzw.shape, plant.period, plant.dead_time


def _hull(plant: Plant, vertices: Sequence[Plant]) -> UncertainPlant:
    """The convex hull as a box: `toward_k` moves from the mean so far to vertex k."""
    weights = [Parameter(f"toward_{k}", 0.0, 1.0, 0.0) for k in range(1, len(vertices) + 1)]

    def blend(values: Sequence[float]) -> Formula:
        formula: Formula = values[0]
        for weight, value in zip(weights, values[1:], strict=True):
            if value != formula:
                formula = f"({formula})*(1 - {weight.name}) + ({value})*{weight.name}"
        return formula

    stacked = np.dstack([system_matrix(x) for x in (plant, *vertices)]).tolist()
    entries = tuple(tuple(map(blend, row)) for row in stacked)
    sizes = plant.order, plant.inputs, len(plant.C)
    return UncertainPlant(tuple(weights), entries, *sizes, (), plant.period, plant.dead_time)


def _formulas(given: PlantSection, section: UncertaintySection, plant: Plant) -> Entries:
    """The nominal plant, with formulas in place of numbers wherever they reach."""
    written = {key: np.array(rows, dtype=object) for key, rows in section.formulas.items()}
    if given.num is not None and given.den is not None and written.keys() & {"num", "den"}:
        num, den = written.pop("num", given.num), written.pop("den", given.den)
        written |= _canonical_form(list(num), list(den))
    defaults = {"Bw": "B", "Cz": "C"} | ({"Dyw": "D"} if given.Bw is None else {})
    for key, source in defaults.items():
        if source in written and getattr(given, key) is None:
            written[key] = written[source]

    def block(key: str) -> Any:
        nominal = getattr(plant, key)
        entries = written.get(key, nominal.astype(object))
        if entries.size != nominal.size:
            cause = "the plant's order changes within the ranges"
            raise InputError("uncertainty", cause, "Keep the first entry of den away from 0")
        return entries.reshape(nominal.shape)

    return tuple(map(tuple, np.block([[block(key) for key in keys] for keys in LAYOUT]).tolist()))


def _canonical_form(num: list[Formula], den: list[Formula]) -> dict[str, Any]:
    """A, C and D as `StateSpace.from_transfer_function` gives them."""
    num, den = (list(itertools.dropwhile(lambda entry: entry == 0, x)) for x in (num, den))
    if len(num) > len(den):
        cause = "it is longer than den, so the plant is improper within the ranges"
        raise InputError("plant.num", cause, "Remove its leading entries")
    num = [0.0] * (len(den) - len(num)) + num
    top, bottom = (
        [x if den[0] == 1 or x == 0 else f"({x})/({den[0]})" for x in y] for y in (num, den)
    )
    A = np.eye(len(den) - 1, k=-1).astype(object)
    A[:1] = [f"-({a})" if a else 0.0 for a in bottom[1:]]
    pairs = zip(top[1:], bottom[1:], strict=True)
    C = [f"({b}) - ({top[0]})*({a})" if top[0] else b for b, a in pairs]
    return {"A": A, "C": np.array([C], dtype=object), "D": np.array([top[:1]], dtype=object)}


def _check_formulas(family: UncertainPlant) -> None:
    formulas = sorted({entry for row in family.entries for entry in row if isinstance(entry, str)})
    used = {name for formula in (*formulas, family.dead_time) for name in names(formula)}
    for parameter in family.parameters:
        if parameter.name not in used:
            remedy = f'Use it in [plant], as in num = ["1/{parameter.name}"], or remove it'
            raise InputError(f"uncertainty.{parameter.name}", "no formula uses it", remedy)
    points = [family.values(point) for point in family.grid(3)]
    for divisor in dict.fromkeys(x for formula in formulas for x in uncertain.divisors(formula)):
        values = [evaluate(divisor, point, float) for point in points]
        if min(values) <= 0 <= max(values):
            cause = f"the plant divides by {divisor[:60]}, which reaches 0 within the ranges"
            raise InputError("uncertainty", cause, "Narrow the ranges")
    if not all(np.isfinite(system_matrix(plant)).all() for plant in family.vertices()):
        raise InputError("uncertainty", "the plant overflows within the ranges", "Narrow them")


def _dead_time(section: UncertaintySection, ranges: Sequence[Parameter], plant: Plant) -> Formula:
    written = section.formulas.get("dead_time")
    varying = [p for p in ranges if isinstance(written, str) and p.name in names(written)]
    if not varying:
        return plant.dead_time
    parameter = varying[0]
    if str(written).strip() != parameter.name:
        remedy = "Give the dead time a range of its own in [uncertainty], and write its name here"
        raise InputError("plant.dead_time", "it is a formula in uncertain parameters", remedy)
    if parameter.low < 0:
        cause = "a dead time cannot be negative"
        raise InputError(f"uncertainty.{parameter.name}", cause, "Start the range at 0")
    return parameter.name
