"""All that `fixloop analyze` finds: the verdict of `safety`, then the tests of `robustness`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fixloop import InputError, Refusal
from fixloop.analysis import robustness
from fixloop.analysis.robustness import Analysis
from fixloop.analysis.safety import Safety, assess
from fixloop.design.controller import Controller, controllers, describe_nominal_miss
from fixloop.lti import Json
from fixloop.region import Region
from fixloop.spec.job import Job
from fixloop.spec.requirements import RequirementsSection


@dataclass(frozen=True, kw_only=True)
class Findings(Analysis):
    """A verdict, with the margins of the region's pieces. There are none if `untested` says why."""

    safety: Safety
    untested: str = ""  # a clause

    @property
    def nominal_fails(self) -> bool:
        """Whether even the nominal loop is unstable, or has a pole outside the region."""
        return self.safety.scorecard is None or bool(self.safety.region_miss)

    def to_json(self) -> Mapping[str, Json]:
        """As `fixloop analyze` writes it."""
        return {**super().to_json(), **self.safety.to_json()}


def examine(job: Job) -> Findings:
    """Of the spec's given controller, or else of the one that it designs."""
    controller = _controller(job)
    safety = assess(job, controller)
    bare = Findings((), (), job.period, safety=safety)
    if bare.nominal_fails:
        return bare
    miss = describe_nominal_miss(job, controller.law) if job.period else None
    sampled_miss = f"The nominal sampled loop has {miss}." if miss else ""
    try:
        found = robustness.analyze(_for_design(job), controller.law)
    except robustness.OutsideRegion as refusal:
        if job.region == Region():  # the real loop is stable, and the continuous one is not
            return replace(bare, untested="the loop is not stable without its sampling")
        return replace(bare, safety=replace(safety, region_miss=str(refusal)))
    except (InputError, Refusal) as fault:
        cause = fault.cause if isinstance(fault, InputError) else "no continuous design was found"
        return replace(bare, safety=replace(safety, region_miss=sampled_miss), untested=cause)
    if sampled_miss:  # the tests are of the continuous loop, which has none
        safety = replace(safety, notices=[*safety.notices, sampled_miss])
    return Findings(found.margins, found.parameters, found.period, safety=safety)


def _for_design(job: Job) -> Job:
    """A given controller is taken whatever it achieves, since that is the question."""
    is_given = job.options.structure == "given"
    return replace(job, requirements=RequirementsSection()) if is_given else job


def _controller(job: Job) -> Controller:
    for controller in controllers(_for_design(job), job.method_options):
        return controller
    raise Refusal("The method found no controller. Widen the region, or lower δ.")
