"""A whole spec for one loop, and the problem that it states.

`Job.from_table` validates every section, and gathers the faults of all of them before it raises.
`check_answers` tells whether a written build still answers a spec. `schema_text` is the JSON Schema
of a spec, for completion and checking in editors.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, SerializeAsAny, TypeAdapter, create_model

from fixloop import InputError, Refusal
from fixloop.checker.folder import Verified
from fixloop.checker.verify import LoopRequest, check_drive_answers, check_loop_answers
from fixloop.design.registry import every_key, read_options, with_default_objective
from fixloop.files.text import blamed_on
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.sampling import sample
from fixloop.lti.uncertain import UncertainPlant
from fixloop.region import Region
from fixloop.spec.controller import BoxOptions, Options
from fixloop.spec.drive import DriveSpec, MotorSection, is_drive
from fixloop.spec.loop import RegionSection, SamplingSection, SignalsSection, TargetSection
from fixloop.spec.plant import PlantSection
from fixloop.spec.problem import CodeOptions, Problem, assumptions_of
from fixloop.spec.read import Faults, read_table, validate
from fixloop.spec.requirements import RequirementsSection
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop.spec.section import ProgramName, Section
from fixloop.spec.uncertainty import UncertaintySection, formula_keys, read_plants, with_nominal

# Each sample of delay is a state, and a proof's time grows as the cube of the states.
_MOST_DELAY_SAMPLES = 100
_MOST_STATES = 150  # of the plant and its delay
_MOST_GROWTH = 1e9  # of a mode in one sample: beyond it, doubles keep too few digits of the rest
SCHEMA_FILE = "fixloop.schema.json"
SCHEMA_LINE = f"#:schema ./{SCHEMA_FILE}\n"  # how TOML editors find it


class Spec(Section):
    """One control loop: the plant, the requirements and the hardware."""

    format: Literal[1] = 1
    """The version of this file format."""
    name: ProgramName = "loop"
    """The prefix of every C symbol and file."""
    description: str = Field("", max_length=1000)
    """A few words for the C header and the report."""
    plant: PlantSection
    uncertainty: UncertaintySection | None = None
    controller: SerializeAsAny[Options]
    requirements: RequirementsSection | None = None
    region: RegionSection = Field(default_factory=RegionSection)
    sampling: SamplingSection | None = None
    signals: SignalsSection | None = None
    target: TargetSection = Field(default_factory=TargetSection)
    motor: MotorSection | None = None
    scenario: list[ScenarioSection] = Field(default_factory=list)
    campaign: CampaignSection | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(Problem):
    """A problem with the spec that states it.

    Design, realization and proof take it as a `Problem`. Only the stages' driver, the advice on
    which keys to change and the harness, which runs the spec's scenarios, read `spec`.
    """

    spec: Spec

    @staticmethod
    def from_table(table: Mapping[str, Any], folder: Path = Path()) -> "Job":
        """From a spec given as nested dictionaries. Its relative paths start at `folder`."""
        if is_drive(table):
            cause = "it is the spec of a whole drive, and this takes one loop"
            raise InputError("", cause, "Give a spec with [plant] and [controller]")
        with Faults() as faults:
            with faults.noted():
                table = with_nominal(table)
            spec = _read_spec(table, faults)
            if "plant" in table and not faults.any_under("plant", "uncertainty"):
                with faults.noted():
                    plant, family = read_plants(table, folder)
                    sampling = _sampling(table.get("sampling"), plant, family)
        assert spec is not None
        options = spec.controller
        region = spec.region.region()
        common = isinstance(options, BoxOptions) and options.delta_set == "common"
        job = Job(plant, region, sampling, family, spec.signals, options.delta, common, spec=spec)
        return replace(job, requirements=spec.requirements or job.requirements)

    @staticmethod
    def from_file(path: Path) -> "Job":
        """From a TOML file."""
        with blamed_on(path):
            return Job.from_table(read_table(path), path.parent)

    @property
    def options(self) -> Options:
        """The keys of [controller], in the class of their method."""
        return self.spec.controller

    @property
    def method_options(self) -> Options:
        """`options`, with the objective that the rest of the spec implies where they have none.

        That is the least IAE, unless a [region] with no [requirements] asks for a norm.
        """
        has_requirements = self.spec.requirements is not None
        if self.region != Region() and not has_requirements:
            return self.options
        return with_default_objective(self.options, has_requirements)

    @property
    def code(self) -> CodeOptions:
        """What the spec says of the C."""
        spec, options = self.spec, self.options
        has_own_states = "num" not in options.stated()
        of_controller = options.realization, options.adjustable, has_own_states
        return CodeOptions(spec.name, spec.description, spec.target.cpu, *of_controller)

    def with_options(self, **changes: Any) -> "Job":
        """With these keys of [controller] changed."""
        options = read_options(self.options.stated() | changes)
        spec = self.spec.model_copy(update={"controller": options})
        return replace(self, spec=spec, delta=options.delta)

    def allowed_fast_poles(self) -> int:
        """The count of `fast_poles`, under the name that released programs use."""
        return self.fast_poles().count


@cache
def editor_spec() -> type[Spec]:
    """The same with the keys of every method in its [controller], for the schema and for advice."""
    return create_model("Spec", __base__=Spec, __doc__=Spec.__doc__, controller=(every_key(), ...))


def _read_spec(table: Mapping[str, Any], faults: Faults) -> Spec | None:
    """None if there is a fault, which is then among `faults`."""
    with suppress(InputError):
        return validate(Spec, {**table, "controller": read_options(table.get("controller"))})
    unevaluated = formula_keys(table) if faults.any_under("plant", "uncertainty") else ()
    with faults.noted(but_for=unevaluated):
        validate(editor_spec(), table)
    if isinstance(table.get("controller"), Mapping):
        with faults.noted():
            read_options(table["controller"])
    return None


def _sampling(table: Any, plant: Plant, family: UncertainPlant | None) -> Sampling | None:
    """The [sampling] table, once it is seen to suit the plant with its longest dead time."""
    try:
        section = validate(SamplingSection, table)
    except InputError:
        return None  # it is absent, or its faults have been named
    if family:
        plant = replace(plant, dead_time=family.dead_times()[1])
    if plant.period and not math.isclose(plant.period * section.rate, 1, rel_tol=1e-4):
        cause = f"{section.rate:g} Hz is not the rate of the discrete plant"
        raise InputError("sampling.rate", cause, f"Set it to {1 / plant.period:.9g}")
    # A discrete plant's own period is kept, since the rate may be rounded.
    sampling = Sampling(plant.period or 1 / section.rate, section.delay)
    if plant.dead_time / sampling.period > _MOST_DELAY_SAMPLES:
        cause = f"it lasts more than {_MOST_DELAY_SAMPLES} samples, and each is a state of the loop"
        raise InputError("plant.dead_time", cause, "Lower sampling.rate")
    if plant.period and sampling.split(plant.dead_time)[1]:
        cause = "it is not a whole number of the discrete plant's periods"
        raise InputError("plant.dead_time", cause, "Round it, or give the continuous plant")
    _check_size(plant, sampling)
    return sampling


def _check_size(plant: Plant, sampling: Sampling) -> None:
    order = plant.order + plant.inputs * sampling.delay_samples(plant.dead_time)
    if order > _MOST_STATES:
        cause = f"with it the plant has {order} states, and the limit is {_MOST_STATES}"
        remedy = "Lower the delay or the rate, or reduce the model"
        raise InputError("sampling.delay", cause, remedy)
    growth = plant.system().s_poles().real.max() * sampling.period
    with np.errstate(all="ignore"):
        if growth > math.log(_MOST_GROWTH) or not np.isfinite(sample(plant, sampling).A).all():
            rate = f"{1 / sampling.period:g} Hz"
            cause = f"the plant's state can grow more than {_MOST_GROWTH:g} times in one sample"
            raise Refusal(f"At {rate} {cause}. Raise sampling.rate, and check the units.")


def check_answers(build: Verified, spec: Path) -> None:
    """Raises Refusal unless a verified build, of a loop or of a drive, answers this spec."""
    if build.drive:
        with blamed_on(spec):
            asked = validate(DriveSpec, read_table(spec))
        check_drive_answers(build, asked.model_dump(exclude={"scenario", "campaign"}))
    else:
        (proof,) = build.proofs.values()
        check_loop_answers(proof, build.result, loop_request(Job.from_file(spec)))


def loop_request(job: Job) -> LoopRequest:
    """What the spec asks of a build, as plain data for the checker."""
    sensors = job.signals.measurements if job.signals else []
    accuracies = {sensor.name: sensor.accuracy for sensor in sensors}
    margins = job.requirements.proved_limits()
    return LoopRequest(assumptions_of(job), job.delta or 0.0, accuracies, choices(job), margins)


def choices(problem: Job) -> dict[str, Any]:
    """What else in a spec shapes its C. It is recorded, so that a stale build can be told."""
    sections = {"name", "controller", "requirements", "signals", "target"}
    return problem.spec.model_dump(mode="json", include=sections, exclude_defaults=True)


def schema_text() -> str:
    """The schema of a loop's spec or a drive's, as JSON."""
    loop: Any = editor_spec()
    schema = _without_null(TypeAdapter(loop | DriveSpec).json_schema())
    schema["$defs"]["PlantSection"]["properties"]["dead_time"]["type"] = ["number", "string"]
    del schema["$defs"]["UncertaintySection"]["properties"]["formulas"]  # not the user's to write
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A fixloop spec"}
    return json.dumps(head | schema, indent=1) + "\n"


def _without_null(node: Any) -> Any:
    """TOML has no null: an optional key is left out."""
    if isinstance(node, list):
        return [_without_null(item) for item in node if item != {"type": "null"}]
    if isinstance(node, dict):
        return {key: _without_null(item) for key, item in node.items() if item is not None}
    return node
