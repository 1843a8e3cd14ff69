"""The bounds that a design assumes where a spec is silent, and how far one is eased.

A cost alone would spend every margin, and would amplify the sensors' noise without limit.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fixloop.checker.margins import NOISE
from fixloop.design.multiobjective.frequency import MarginRequirement
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.structured.problem import signal_scales
from fixloop.lti.laws import Pid, feedback
from fixloop.lti.numerics import round_down, round_up
from fixloop.lti.poles import grows
from fixloop.requirements import TunedRequirement
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import RequirementsSection

IAE_SENSITIVITY = 1.6  # midway in the usual range of 1.2 to 2
USUAL_SENSITIVITY = 2.0  # the end of that range, for the other objectives
# A sensor is taken to be noisy by a count or two, or by 0.1 % of its range. Ten times that may
# saturate an actuator.
_SATURATING_COUNTS, _SATURATING_SHARE = 16, 0.01
_DERIVATIVE_GAIN = 10.0  # a PID's noise gain over its gain at the crossover: the usual N
_MOST_DOUBLINGS = 12  # of that N
_BEYOND_POLES, _POINTS = 1e3, 1200  # of the sweep that finds that crossover
# An eased default leaves this much, as a share of how far its figure is from the ideal one. At the
# very best figure nothing would be left for the cost, such as for integral action.
_ROOM = 0.15
_NOISE_ROOM = 0.4
_LEAST_MARGIN = 1e-3  # degrees or dB
_NOT_UP = 0.999  # keeps a round figure from being rounded up to the next


def usual_defaults(structure: GainStructure, is_pi: bool = False) -> list[TunedRequirement]:
    """Bounds on what the spec leaves open, such as the sensitivity: the weightiest first."""
    asked = structure.problem.requirements
    found: list[TunedRequirement] = []
    if asked.max_sensitivity is None:
        peak = IAE_SENSITIVITY if structure.is_iae else USUAL_SENSITIVITY
        found += structure.constraints(RequirementsSection(max_sensitivity=peak))
    if structure.problem.plant.inputs > 1:
        together = max(USUAL_SENSITIVITY, asked.max_sensitivity or 0.0)
        found.append(structure.joint_sensitivity(together))
    if asked.max_noise_gain is None:
        found += noise_bounds(structure, by_counts_alone=is_pi)
    if structure.ladder and structure.cost_matters:  # its own modes are free
        found += [structure.roll_off()] if structure.problem.period else []
        found += [] if grows(structure.problem.plant.system()) else [structure.own_stability()]
    return found


def noise_bounds(
    structure: GainStructure, by_counts_alone: bool = False
) -> Iterator[TunedRequirement]:
    """A bound on the noise gain, if there are signals to take it from.

    No actuator may be driven from its middle to a limit by less than 16 counts of a sensor, or 1 %
    of half its range. With one of each, that is a value of max_noise_gain.
    """
    problem = structure.problem
    if problem.signals is None or not (sizes := signal_scales(problem, structure.measures_state)):
        return
    counts, swings = sizes
    noises = _SATURATING_COUNTS * counts
    if not by_counts_alone:
        ranges = np.array([(x.high - x.low) / 2 for x in problem.signals.measurements])
        noises = np.maximum(noises, _SATURATING_SHARE * ranges)
    if len(noises) == len(swings) == 1:
        yield structure.noise(NOISE, round_up(_NOT_UP * swings[0] / noises[0], 2))
    else:
        yield structure.noise("scaled_noise", 1.0, w=np.diag(noises), z=np.diag(1 / swings))


def derivative_noise_limits(problem: Problem, law: Pid) -> Iterator[float]:
    """N times the PID's gain at its crossover, for the usual N and then for each double of it."""
    usual = _DERIVATIVE_GAIN * _gain_at_crossover(problem, law)
    return (round_up(usual * 2**k, 2) for k in range(_MOST_DOUBLINGS))


def _gain_at_crossover(problem: Problem, law: Pid) -> float:
    """|C| at the last frequency at which |P C| ≥ 1."""
    speeds, period = abs(problem.closed_loop(law).s_poles()), problem.period
    highest = math.pi / period if period else _BEYOND_POLES * speeds.max()
    frequencies = np.geomspace(speeds.min() / _BEYOND_POLES, highest, _POINTS)
    systems = problem.loop_plant(measures_state=False).system(), feedback(law, period)
    plant, controller = (abs(x.frequency_response(frequencies).ravel()) for x in systems)
    return float(controller[np.flatnonzero(plant * controller >= 1).max(initial=0)])


def stated_value(bound: TunedRequirement) -> float:
    """A default's value, as a spec would give it."""
    if isinstance(bound, MarginRequirement):
        return round(bound.size / bound.unit, 6)
    return bound.limit or 1.0


def eased_bound(default: TunedRequirement, best: float) -> TunedRequirement:
    """With its bound a little beyond the figure whose row has the value `best`."""
    if isinstance(default, MarginRequirement):
        figure = (default.size - best) / default.unit * (1 - _ROOM / 2)
        return replace(default, size=default.unit * round_down(max(figure, _LEAST_MARGIN), 2))
    if default.key.endswith("sensitivity"):
        return replace(default, limit=round_up(1 + math.expm1(best) * (1 + _ROOM), 3))
    return replace(default, limit=round_up(math.exp(best) * (1 + _NOISE_ROOM), 2))
