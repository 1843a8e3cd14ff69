"""The Python interface. A spec is a file, a dictionary, or sections given by keyword.

Each function imports its work when it is called, so that `verify` loads no design code.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from fixloop import FixloopError, InputError, Refusal, ToolError
from fixloop.files.output import reading
from fixloop.files.text import blamed_on

if TYPE_CHECKING:
    from fixloop.analysis.analyze import Findings
    from fixloop.build import Build, Design
    from fixloop.checker.folder import Verified
    from fixloop.checker.statement import Certificate, Proof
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

# The modules of release 0.1.0 that are gone. Each has the module that holds its public names today,
# and those names, as "old=new" if they differ there.
_RELEASED = {
    "controller": "lti.laws: Dynamic Pid StateFeedback",
    "errors": "api: FixloopError InputError Refusal ToolError",
    "models": "lti.python_control: controller_table plant_table",
    "pipeline": "build: Build Design build=build_loop design=design_loop",
    "problem": "spec.job: Problem=Job",
    "sampling": "lti.plant: Sampling",
    "sweep": "analysis.sweep: Setting sweep",
    "systems": "lti.systems: StateSpace",
    "verify": "api: verify=verify_proofs",
    "design.polynomial.algebra": "lti.polynomials: polynomial solve=solve_diophantine",
    "design.polynomial.deadbeat": "design.polynomial.placement: deadbeat",
    "design.polynomial.factorization": "design.polynomial.youla: Factorization",
    "design.polynomial.fixed_order": "design.polynomial.placement: around=fixed_order_controller",
    "design.polynomial.h2": "design.polynomial.optimal: h2_optimal",
    "design.polynomial.hold": "lti.transfer: sampled=sample_transfer",
    "design.polynomial.input_limits": "design.polynomial.time_bounds: Limits within_limits",
    "design.polynomial.internal_model": "design.polynomial.family: internal_model",
    "design.polynomial.l1": "design.polynomial.optimal: l1_optimal",
    "design.polynomial.place": "design.polynomial.placement: place",
    "design.polynomial.robust": "design.polynomial.optimal: delay_weight most_robust",
    "design.polynomial.shape": "design.polynomial.time_bounds: Bounds shaped=shape_step_response",
    "design.polynomial.transfer": "lti.transfer: Transfer",
    "design.state_space": "design.state_feedback:",
    "design.state_space.deadbeat": "design.state_feedback.placement: deadbeat deadbeat_lq",
    "design.state_space.least_gain": "design.state_feedback.placement: least_gain least_gain_at",
    "design.state_space.lq_regions": "design.state_feedback.lq_regions: lqr_in_regions",
    "design.state_space.observer_gains": "design.observer.estimator: kalman_gain observer_at",
    "design.state_space.placement": "design.state_feedback.placement: place",
    "design.state_space.riccati": "lti.riccati: lqr",
    "design.state_space.shifting": "design.state_feedback.lq_shift: shift_poles",
    "design.state_space.tracker": "design.state_feedback.lq: tracker_gain",
}


def design(spec: SpecLike = None, /, **sections: Any) -> "Design":
    """The controller alone, before rounding. See `build` for the arguments."""
    from fixloop.build import design_spec, read_spec

    with _opened(spec, sections) as (table, folder):
        return design_spec(read_spec(table, folder))


def build(spec: SpecLike = None, /, **sections: Any) -> "Build":
    """Certifies a loop or a drive, and generates its C. Nothing is written until `Build.write`.

    Each keyword replaces that section of the spec. `plant` and `controller` may be models of
    python-control. Raises InputError on bad input, and Refusal if a requirement is not met.
    """
    from fixloop.build import build_spec, read_spec

    with _opened(spec, sections) as (table, folder):
        return build_spec(read_spec(table, folder))


def build_drive(spec: SpecLike = None, /, **sections: Any) -> "Build":
    """As `build`, for the spec of a drive alone."""
    from fixloop.build import build_spec
    from fixloop.spec.drive import DriveSpec
    from fixloop.spec.read import validate

    with _opened(spec, sections) as (table, _):
        return build_spec(validate(DriveSpec, table))


def analyze(spec: SpecLike = None, /, **sections: Any) -> "Findings":
    """Whether the spec's loop is safe, and how much uncertainty its poles tolerate.

    Raises Refusal only if even the nominal loop is unstable or outside the region: see `safety`.
    """
    from fixloop.analysis.analyze import examine
    from fixloop.spec.job import Job

    with _opened(spec, sections) as (table, folder):
        found = examine(Job.from_table(table, folder))
    if found.nominal_fails:
        raise Refusal(found.safety.verdict)
    return found


def verify(folder: str | Path, spec: str | Path | None = None) -> tuple["Certificate", ...]:
    """Re-checks a written build, and gives the certificate of each loop in it, or a Refusal.

    With a `spec`, the build must also be an answer to that file as it stands.
    """
    return tuple(proof.certificate for proof in verify_proofs(folder, spec))


def run(built: "Build", folder: str | Path | None = None, **options: Any) -> "RunResult":
    """Runs the compiled C in the loop. A check that fails is no exception: see `passed`.

    The traces and the report are added to `folder`, if the build was written there. The options are
    `scenarios` (a list of names), `qemu` (true or false), `serial` (a port) and `baud`.
    """
    from fixloop_hil import run as harness

    if not hasattr(built, "program"):
        raise InputError(
            "", f"`run` was given a {type(built).__name__}", "Give what `build` returns"
        )
    place = None if folder is None else Path(folder)
    return harness.run(built, place, harness.RunOptions(**options))


def verify_proofs(folder: str | Path, spec: str | Path | None = None) -> tuple["Proof", ...]:
    """As `verify`, but gives the whole proofs."""
    return tuple(verify_build(folder, spec).proofs.values())


def verify_build(folder: str | Path, spec: str | Path | None = None) -> "Verified":
    """As `verify`, but gives all that was read."""
    from fixloop.checker.verify import verify_folder

    with reading(Path(folder)):
        verified = verify_folder(folder)
    if spec is not None:
        from fixloop.spec.job import check_answers

        check_answers(verified, Path(spec))
    return verified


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
        place, names = _RELEASED[module.__name__.removeprefix("fixloop.")].split(":")
        for name in names.split():
            old, _, new = name.partition("=")
            setattr(module, old, resolve_name(f"fixloop.{place}:{new or old}"))


@contextmanager
def _opened(spec: SpecLike, sections: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Path]]:
    """The spec as one table, and the folder where its paths start. Errors get their place in it."""
    from fixloop.lti.python_control import with_tables
    from fixloop.spec.read import read_table

    file = Path(spec) if isinstance(spec, str | Path) else None
    table = read_table(Path(spec)) if isinstance(spec, str | Path) else spec or {}
    with blamed_on(file, replaced=sections):
        yield _plain(with_tables({**table, **sections})), file.parent if file else Path()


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
