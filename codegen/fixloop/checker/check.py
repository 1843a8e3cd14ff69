"""Checks every claim of a proof, in order. Nothing here searches or solves.

The claims on the program come first. The others are then checked on the sampled plant, or on each
cell of an uncertain one, with that cell's witness.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fixloop.checker.balls import Unproved, claim, precision, require
from fixloop.checker.fast_poles import OwnModes, count_faster, fast_poles, own_modes
from fixloop.checker.loop import BallPlant, boxed_loop, sample
from fixloop.checker.margins import check_margins
from fixloop.checker.membership import check_program
from fixloop.checker.record import as_system
from fixloop.checker.region import PoleClaim, check_cost, check_poles
from fixloop.checker.rounding import RoundedLoop, RoundingBounds
from fixloop.checker.statement import Assumptions, PoleWitness, Proof, Statement, Witness
from fixloop.checker.uncertain import cover, root_cells
from fixloop.lti.plant import LAYOUT, Plant, Sampling, system_matrix
from fixloop.lti.uncertain import UncertainPlant
from fixloop.region import FastPoles

# More than a spec may have. They keep a damaged file from taking hours.
_MOST_STATES, _MOST_PARAMETERS = 200, 7
_SAME_PLANT = 1e-9  # two evaluations of a plant's formulas in doubles agree to this
_SAME_RATE = 0.999  # the rule's rate rests on eigenvalues in doubles, which differ between machines


def check(proof: Proof, known: RoundingBounds | None = None) -> None:
    """Raises Unproved, naming the first claim that does not hold.

    A build has just had `RoundedLoop.bounds` work out the bounds, which is slow. If the plant is
    certain, it may pass them as `known`.
    """
    statement, certificate = proof.statement, proof.certificate
    check_program(statement, certificate.delta, certificate.delta_used)
    with claim("Region"):
        check_setting(statement.setting)
        region = region_claim(statement, _claimed_fast_poles(proof))
        if certificate.fast_rate is None:  # format 1 did not ask whose the fast poles are
            region = replace(region, own=OwnModes())
    with precision():
        plants = _plants(statement, proof.cells)
        for plant, witness in zip(plants, proof.witnesses, strict=True):
            _check_loop(proof, plant, region, witness)
            with claim("Rounding"):
                bounds = known or RoundedLoop(plant, statement).bounds(witness.rounding)
            _check_peaks(bounds, proof)
        with claim("A margin"):
            _check_margins(proof, plants)


def _claimed_fast_poles(proof: Proof) -> FastPoles:
    """What the certificate excuses from the region, if its rule allows that much."""
    setting, certificate = proof.statement.setting, proof.certificate
    region, plants, rate = setting.region, setting.plants(), certificate.fast_rate
    if rate is None:
        rate = region.fast_rate
        allowed = FastPoles(count_faster(rate, plants, setting.sampling), rate)
    else:
        allowed = fast_poles(region, plants, setting.sampling)
    require(certificate.fast_poles <= allowed.count, f"at most {allowed.count} poles may be fast")
    least = max(region.fast_rate, _SAME_RATE * allowed.rate)
    require(rate >= least, f"a fast pole must decay at {allowed.rate:.4g} rad/s")
    return FastPoles(certificate.fast_poles, rate, allowed.dominant)


def region_claim(statement: Statement, fast: FastPoles) -> PoleClaim:
    """The Region claim of this statement, with these poles excused as fast."""
    setting = statement.setting
    region, period = setting.region, setting.sampling.period
    controller = as_system(statement.ideal, period).s_poles()
    own = own_modes(region, setting.plants(), setting.sampling, controller)
    return PoleClaim(region, period, fast, statement.zones, own)


def sample_plant(plant: Plant, statement: Statement) -> BallPlant:
    """The plant as the controller meets it: sampled, delayed, and with its sensors."""
    plant = plant.measuring_state() if statement.measures_state else plant
    return sample(plant, statement.setting.sampling)


def _plants(statement: Statement, cells: Any) -> list[BallPlant]:
    setting = statement.setting
    if setting.family is None:
        return [sample_plant(setting.plant, statement)]
    roots = root_cells(setting.family, setting.sampling, statement.measures_state)
    return cover(roots, cells)


def _check_loop(proof: Proof, plant: BallPlant, region: PoleClaim, witness: Witness) -> None:
    """The Region and Cost claims on one plant or cell."""
    certificate, ideal = proof.certificate, proof.statement.ideal

    def poles(wanted: PoleClaim, delta: float, shown: PoleWitness) -> None:
        require(delta <= shown.delta, f"the witness covers δ = {shown.delta:g} only")
        check_poles(boxed_loop(plant, ideal, shown.delta), wanted, shown)

    with claim("Region"):
        poles(region, max(certificate.delta, certificate.largest_delta), witness.region)
    if certificate.pole_radius is not None:
        with claim("The disc of the poles"):
            disc = PoleClaim.disc(certificate.pole_radius, region.period)
            poles(disc, certificate.delta, witness.tightest or witness.region)
    with claim("Cost"):
        check_cost(boxed_loop(plant, ideal, certificate.delta), certificate.gamma, witness.cost)


def _check_margins(proof: Proof, plants: Sequence[BallPlant]) -> None:
    """On their own cells, or else on those of the other claims, which are `plants`."""
    statement, certificate, shown = proof.statement, proof.certificate, proof.margins
    if not certificate.margins:
        return
    if shown is None:
        raise Unproved("it has no witness")
    if shown.cells is not None:
        plants = _plants(statement, shown.cells)
    require(len(plants) == len(shown.witnesses), "a part of the ranges has no witness")
    for plant, witness in zip(plants, shown.witnesses, strict=False):
        check_margins(plant, statement.ideal, certificate.delta, certificate.margins, witness)


def _check_peaks(bounds: RoundingBounds, proof: Proof) -> None:
    """The certificate's Rounding and Envelope figures are no better than these bounds."""
    errors, sizes = proof.certificate.error_bound, proof.certificate.envelope
    with claim("Rounding"):
        require(errors.keys() == bounds.error.keys(), "it names other signals")
        for name, bound in bounds.error.items():
            require(bound <= errors[name], f"the bound on {name} is {float(bound):.4g}")
    with claim("Envelope"):
        require(sizes.keys() == bounds.envelope.keys(), "it names other signals")
        for name, size in bounds.envelope.items():
            require(0 <= sizes[name] <= size, f"{name} is safe only from 0 to {float(size):.4g}")


def check_setting(setting: Assumptions) -> None:
    """What the arguments take for granted. A spec ensures it; a stored proof may not."""
    nominal = setting.plant
    if setting.family is not None:
        _check_family(setting.family, nominal)
    heights = nominal.order, len(nominal.C), len(nominal.Cz)
    widths = nominal.order, nominal.inputs, nominal.Bw.shape[1]
    for plant in setting.plants():
        shapes = [getattr(plant, key).shape for row in LAYOUT for key in row]
        fit = shapes == [(height, width) for height in heights for width in widths]
        require(fit, "the plant's matrices do not fit together")
        _check_timing(plant, setting.sampling)


def _check_family(family: UncertainPlant, nominal: Plant) -> None:
    names = [x.name for x in family.parameters]
    require(len(names) <= _MOST_PARAMETERS, "too many parameters are uncertain")
    require(len(set(names)) == len(names), "a parameter has two ranges")
    # A formula could be longer inside the ranges than at their ends.
    is_plain = family.dead_time in names or not isinstance(family.dead_time, str)
    require(is_plain, "the dead time is neither a number nor a parameter")
    # Only the family is proved, so a reader must not be shown another plant beside it.
    in_range = all(x.low <= x.nominal <= x.high for x in family.parameters)
    is_member = np.allclose(system_matrix(family.at({})), system_matrix(nominal), rtol=_SAME_PLANT)
    require(in_range and is_member, "the nominal plant is not one of the family")


def _check_timing(plant: Plant, sampling: Sampling) -> None:
    require(sampling.delay >= 0 and plant.dead_time >= 0, "the delay or the dead time is negative")
    if plant.period is not None:
        require(plant.period == sampling.period, "the plant is for another sample rate")
        require(not sampling.split(plant.dead_time)[1], "the dead time is not in whole samples")
    states = plant.order + plant.inputs * sampling.delay_samples(plant.dead_time)
    require(states <= _MOST_STATES, "the plant and its delay have too many states")
