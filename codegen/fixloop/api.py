"""The Python interface. A spec is a file, a dictionary, or sections given by keyword.

Each function imports its work when it is called, so that `verify` loads no design code.
"""

from collections.abc import Mapping
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from fixloop import FixloopError, InputError, Refusal, ToolError
from fixloop.files.text import blamed_on

if TYPE_CHECKING:
    from fixloop.analysis.robustness import Analysis
    from fixloop.build import Build, Design
    from fixloop.checker.statement import Certificate
    from fixloop.spec.job import Job
    from fixloop_hil.result import RunResult

__all__ = [
    "Build",
    "Certificate",
    "Design",
    "FixloopError",
    "InputError",
    "Refusal",
    "ToolError",
    "analyze",
    "build",
    "build_drive",
    "design",
    "run",
    "verify",
]

SpecLike: TypeAlias = str | Path | Mapping[str, Any] | None

_TYPES = {"Build": "build", "Design": "build", "Certificate": "checker.statement"}

# The modules of release 0.1.0 that are gone: each of their public names, and where it is now.
_RELEASED = {
    "controller": {
        "Dynamic": "lti.laws:Dynamic",
        "Pid": "lti.laws:Pid",
        "StateFeedback": "lti.laws:StateFeedback",
    },
    "errors": {
        name: f"api:{name}" for name in ("FixloopError", "InputError", "Refusal", "ToolError")
    },
    "models": {
        "controller_table": "lti.python_control:controller_table",
        "plant_table": "lti.python_control:plant_table",
    },
    "pipeline": {
        "Build": "build:Build",
        "Design": "build:Design",
        "build": "build:build_loop",
        "design": "build:design_loop",
    },
    "problem": {"Problem": "spec.job:Job"},
    "sampling": {"Sampling": "lti.plant:Sampling"},
    "sweep": {"Setting": "analysis.sweep:Setting", "sweep": "analysis.sweep:sweep"},
    "systems": {"StateSpace": "lti.systems:StateSpace"},
    "verify": {"verify": "checker.verify:verify"},
    "design.polynomial.algebra": {
        "polynomial": "lti.polynomials:polynomial",
        "solve": "lti.polynomials:solve_diophantine",
    },
    "design.polynomial.deadbeat": {"deadbeat": "design.polynomial.placement:deadbeat"},
    "design.polynomial.factorization": {"Factorization": "design.polynomial.youla:Factorization"},
    "design.polynomial.fixed_order": {
        "around": "design.polynomial.placement:fixed_order_controller"
    },
    "design.polynomial.h2": {"h2_optimal": "design.polynomial.optimal:h2_optimal"},
    "design.polynomial.hold": {"sampled": "lti.transfer:sample_transfer"},
    "design.polynomial.input_limits": {
        "Limits": "design.polynomial.time_bounds:Limits",
        "within_limits": "design.polynomial.time_bounds:within_limits",
    },
    "design.polynomial.internal_model": {
        "internal_model": "design.polynomial.family:internal_model"
    },
    "design.polynomial.l1": {"l1_optimal": "design.polynomial.optimal:l1_optimal"},
    "design.polynomial.place": {"place": "design.polynomial.placement:place"},
    "design.polynomial.robust": {
        "delay_weight": "design.polynomial.optimal:delay_weight",
        "most_robust": "design.polynomial.optimal:most_robust",
    },
    "design.polynomial.shape": {
        "Bounds": "design.polynomial.time_bounds:Bounds",
        "shaped": "design.polynomial.time_bounds:shape_step_response",
    },
    "design.polynomial.transfer": {"Transfer": "lti.transfer:Transfer"},
    "design.state_space": {},
    "design.state_space.deadbeat": {
        "deadbeat": "design.state_feedback.deadbeat:deadbeat",
        "deadbeat_lq": "design.state_feedback.deadbeat:deadbeat_lq",
    },
    "design.state_space.least_gain": {
        "least_gain": "design.state_feedback.placement:least_gain",
        "least_gain_at": "design.state_feedback.placement:least_gain_at",
    },
    "design.state_space.lq_regions": {
        "lqr_in_regions": "design.state_feedback.lq_regions:lqr_in_regions"
    },
    "design.state_space.observer_gains": {
        "kalman_gain": "design.observer.estimator:kalman_gain",
        "observer_at": "design.observer.estimator:observer_at",
    },
    "design.state_space.placement": {"place": "design.state_feedback.placement:place"},
    "design.state_space.riccati": {"lqr": "lti.riccati:lqr"},
    "design.state_space.shifting": {"shift_poles": "design.state_feedback.lq_shift:shift_poles"},
    "design.state_space.tracker": {"tracker_gain": "design.state_feedback.lq:tracker_gain"},
}


def design(spec: SpecLike = None, /, **sections: Any) -> "Design":
    """The controller alone, before rounding. See `build` for the arguments."""
    from fixloop.build import design_spec, read_spec

    with blamed_on(_file(spec), replaced=sections):
        return design_spec(read_spec(_table(spec, sections), _folder(spec)))


def build(spec: SpecLike = None, /, **sections: Any) -> "Build":
    """Certifies a loop or a drive, and generates its C. Nothing is written until `Build.write`.

    Each keyword replaces that section of the spec. `plant` and `controller` may be models of
    python-control. Raises InputError on bad input, and Refusal if a requirement is not met.
    """
    from fixloop.build import build_spec, read_spec

    with blamed_on(_file(spec), replaced=sections):
        return build_spec(read_spec(_table(spec, sections), _folder(spec)))


def build_drive(spec: SpecLike = None, /, **sections: Any) -> "Build":
    """As `build`, for the spec of a whole induction motor drive."""
    from fixloop.build import build_spec
    from fixloop.spec.drive import DriveSpec
    from fixloop.spec.read import validate

    with blamed_on(_file(spec), replaced=sections):
        return build_spec(validate(DriveSpec, _table(spec, sections)))


def analyze(spec: SpecLike = None, /, **sections: Any) -> "Analysis":
    """How much uncertainty the spec's loop bears, with its poles in the region."""
    from fixloop.analysis import robustness

    with blamed_on(_file(spec), replaced=sections):
        return robustness.analyze(_problem(spec, sections))


def verify(folder: str | Path, spec: str | Path | None = None) -> tuple["Certificate", ...]:
    """Re-checks a written build, and gives the certificate of each loop in it, or a Refusal."""
    from fixloop.checker.verify import verify as verify_folder
    from fixloop.files.output import reading

    with reading(Path(folder)):
        return tuple(proof.certificate for proof in verify_folder(folder, _file(spec)))


def run(built: "Build", folder: str | Path | None = None, **options: Any) -> "RunResult":
    """Runs the compiled C in the loop. A check that fails is no exception: see `passed`."""
    from fixloop_hil import run as harness

    return harness.run(
        built, None if folder is None else Path(folder), harness.RunOptions(**options)
    )


def __getattr__(name: str) -> Any:
    if name not in _TYPES:
        raise AttributeError(f"module 'fixloop.api' has no attribute {name!r}")
    return resolve_name(f"fixloop.{_TYPES[name]}:{name}")


def released_module(name: str) -> ModuleSpec | None:
    """How to import a module of an earlier release, if `name` is the path of one."""
    is_released = name.removeprefix("fixloop.") in _RELEASED
    return ModuleSpec(name, _Reexports(), is_package=True) if is_released else None


class _Reexports(Loader):
    def exec_module(self, module: ModuleType) -> None:
        for name, place in _RELEASED[module.__name__.removeprefix("fixloop.")].items():
            setattr(module, name, resolve_name(f"fixloop.{place}"))


def _file(spec: SpecLike) -> Path | None:
    return Path(spec) if isinstance(spec, str | Path) else None


def _folder(spec: SpecLike) -> Path:
    return Path(spec).parent if isinstance(spec, str | Path) else Path()


def _table(spec: SpecLike, sections: Mapping[str, Any]) -> dict[str, Any]:
    from fixloop.lti.python_control import with_tables
    from fixloop.spec.read import read_table

    table = read_table(Path(spec)) if isinstance(spec, str | Path) else spec or {}
    merged = with_tables({**table, **sections})
    return {key: _plain(value) for key, value in merged.items() if value is not None}


def _problem(spec: SpecLike, sections: Mapping[str, Any]) -> "Job":
    from fixloop.spec.job import Job

    return Job.from_table(_table(spec, sections), _folder(spec))


def _plain(value: Any) -> Any:
    """As TOML would give it: arrays and tuples become lists, and paths text."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return str(value) if isinstance(value, Path) else value
