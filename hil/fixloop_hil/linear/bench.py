"""Closes the loop around the linear plant, through sensors that round and saturate."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fixloop import InputError
from fixloop.lti import TINY, Matrix, Vector
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant, Sampling, system_matrix
from fixloop.lti.responses import simulate_loop
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import UncertainPlant
from fixloop.report.responses import in_deviations
from fixloop_hil.bench import BenchSignals, Columns, Dynamics, Ideal, PlantParameter, Step, Stimulus
from fixloop_hil.linear.compiled import run_compiled
from fixloop_hil.linear.wiring import Wiring
from fixloop_hil.scenarios.stimulus import at_rest
from fixloop_hil.targets.host import HostTarget

Control: TypeAlias = Callable[[Vector], Vector]  # all the inputs to the outputs, as deviations

_SIMULATION_ERROR = 1e-12  # of a range: what the doubles of two simulations may add to their gap
_USABLE_SHARE = 0.98  # of a limit: any nearer to it, an actuator cannot pull the plant back
_MOST_DELAY_STATES = 200  # for which the loop's poles are worked out in a moment
# Multiplications in a compiled run, and what the rest of a sample costs, counted in them.
_MOST_PRODUCTS, _SAMPLE_OVERHEAD = 12_000_000_000, 40
_UNSTABLE = 1 + 1e-6  # in z: doubles do not move a double integrator's poles this far
_SLOWEST_DECAY = 1e-9  # in a sample: keeps the time constant finite
# Of a range. The error bound is not about a varied plant, which gets the least besides; and a bound
# that is looser than the most would excuse a loop that does not settle.
_LEAST_DRIFT, _MOST_DRIFT = 0.001, 0.05


@dataclass(frozen=True, eq=False)
class LinearBench:
    """The plant is advanced exactly, with the actuators and loads held over each sample."""

    plant: Plant
    family: UncertainPlant | None
    measures_state: bool
    sampling: Sampling
    wiring: Wiring
    controller: StateSpace  # what the C computes, in real arithmetic
    error_bounds: Mapping[str, float]
    gain_spread: float  # what a campaign tries unless it is told

    description = "the spec's linear model"

    @property
    def panel(self) -> BenchSignals:
        """The ports' names, units, ranges and limits, and the plant's parameters."""
        wiring = self.wiring
        references = {name: port.unit for name, port in wiring.settable.items()}
        tracked = dict(list(references.items())[: len(wiring.references)])
        sensors = {port.name: port.unit for port in wiring.measurements}
        actuators = {port.name: port.unit for port in wiring.actuators}
        loads = {f"w{k + 1}": "" for k in range(self.plant.Bw.shape[1])}
        if np.array_equal(self.plant.Bw, self.plant.B):
            loads = actuators
        parameters = {"gain": PlantParameter(1.0, 1 - self.gain_spread, 1 + self.gain_spread)}
        for each in self.family.parameters if self.family else ():
            parameters[each.name] = PlantParameter(each.nominal, each.low, each.high)
        ranges = {name: self._reach(name) for name in sensors}
        limits = {name: wiring.absolute_span(name) for name in actuators}
        signals = tracked | sensors | actuators
        panel = BenchSignals(references, loads, sensors, signals, parameters, ranges, limits)
        return replace(
            panel,
            lsb={x.name: float(x.lsb) for x in (*wiring.measurements, *wiring.actuators)},
            spans={name: wiring.absolute_span(name) for name in sensors},
            operating_points=wiring.points,
        )

    @property
    def is_balanced(self) -> bool:
        """Whether the plant is an unstable one that is held about an operating point.

        Limits then hold it only near that point, whatever the controller, so a sensor's range does
        not say how far it can step.
        """
        plant, _ = self._sample_plant(at_rest(self.panel, self.sampling.period))
        return any(self.wiring.points.values()) and spectral_radius(plant.A) > _UNSTABLE

    def _reach(self, name: str) -> float:
        """The largest deviation that a sensor shows."""
        return max(map(abs, self.wiring.spans[name]))

    def simulate(self, stimulus: Stimulus, step: Step) -> Columns:
        """Runs the plant from rest, and calls `step` once for each sample."""
        control = in_deviations(self.wiring.routine, step, self.wiring.ends)
        return self._loop(stimulus, self._inputs(stimulus), control)

    @property
    def most_compiled(self) -> int:
        """The periods that `simulate_compiled` can run in some ten seconds."""
        products = system_matrix(self.plant).size + (self.controller.order + 1) ** 2
        return _MOST_PRODUCTS // (products + _SAMPLE_OVERHEAD)

    def simulate_compiled(
        self, stimulus: Stimulus, target: HostTarget, report: Callable[[float], None]
    ) -> Columns:
        """As `simulate`, with the whole loop in C. `report` gets the share that is done."""
        plant, delay = self._sample_plant(stimulus)
        trace = run_compiled(plant, delay, self.wiring, stimulus, target, report)
        return self.wiring.columns(trace)

    def at_parameters(self, values: Mapping[str, float]) -> "LinearBench":
        """With another plant of the family as the nominal one."""
        if self.family is None:
            return self
        moved = tuple(replace(x, nominal=values[x.name]) for x in self.family.parameters)
        return replace(self, family=replace(self.family, parameters=moved))

    def ideal(self, stimulus: Stimulus) -> Ideal | None:
        """The run in real arithmetic. The bound is for the nominal plant, until it saturates."""
        if not self._is_nominal(stimulus):
            return None
        lsb, rest, low, high = self.wiring.formats()
        inputs = (np.clip(np.rint(self._inputs(stimulus) / lsb + rest), low, high) - rest) * lsb
        columns = self._loop(stimulus, inputs, self._real_arithmetic())
        bounds = {
            name: bound + _SIMULATION_ERROR * max(map(abs, self.wiring.absolute_span(name)))
            for name, bound in self.error_bounds.items()
        }
        samples = self.wiring.samples_unsaturated(columns, stimulus.noise)
        return Ideal(columns, bounds, samples, "certified bound", linear=True)

    def response(self, stimulus: Stimulus) -> Columns:
        """The run with no rounding and no limits."""
        return self._loop(stimulus, self._inputs(stimulus), self._real_arithmetic())

    def dynamics(self, stimulus: Stimulus) -> Dynamics:
        """The slowest pole, steady state and rounding of the loop on the stimulus's plant."""
        plant, delay = self._sample_plant(stimulus)
        gain = self.steady_gain(stimulus)
        nominal = self._is_nominal(stimulus)
        radius = self._spectral_radius(plant, delay)
        decay = max(abs(math.log(max(radius, TINY))), _SLOWEST_DECAY)
        rounding = {}
        for port in self.wiring.measurements:
            size = self._reach(port.name)
            bound = min(2 * self.error_bounds[port.name], _MOST_DRIFT * size)
            rounding[port.name] = max(bound, float(port.lsb), 0 if nominal else _LEAST_DRIFT * size)
        rest = np.array(self.panel.resting_inputs)
        return Dynamics(
            math.ceil(1 / decay),
            plant.order + self.controller.order + delay,
            rounding,
            lambda inputs: self._equilibrium(inputs - rest, gain @ (inputs - rest)),
            unstable=radius > 1 and not nominal,
        )

    def steady_gain(self, stimulus: Stimulus) -> Matrix:
        """The closed loop's gain at z = 1, from the references and loads to y and u.

        Feed-forward inputs count among the references. The gain is NaN if there is a pole at z = 1.
        A delay does not change it, so one sample stands for all.
        """
        loop = self._close(self._sample_plant(stimulus)[0], delay=1)
        try:
            return np.asarray(loop.at(1.0)[0].real)
        except np.linalg.LinAlgError:
            return np.full(loop.D.shape, np.nan)

    def _close(self, plant: Plant, delay: int) -> StateSpace:
        """The linear loop from the settable inputs and the loads to y and u."""
        law = self.controller
        inputs = np.arange(law.D.shape[1])
        order = [*np.delete(inputs, self.wiring.measured), *inputs[self.wiring.measured]]
        law = replace(law, B=law.B[:, order], D=law.D[:, order])
        delayed = sample(plant, Sampling(self.sampling.period, delay))
        return delayed.close(law, ["reference", "w"], ["y", "u"])

    def _equilibrium(self, inputs: Vector, steady: Vector) -> dict[str, float] | None:
        """The measurements' steady values, if all these deviations are within their spans."""
        wiring = self.wiring
        levels = dict(zip(wiring.limited, steady.tolist(), strict=True))
        sensed = {x.name: levels[x.name] for x in wiring.measurements}
        asked = {x.name: level for x, level in zip(wiring.settable.values(), inputs, strict=False)}
        inside = [_is_inside(x, *wiring.spans[name]) for name, x in (sensed | asked).items()]
        for port in wiring.actuators:
            (low, high) = wiring.spans[port.name]
            slack = float(port.lsb) / 2
            low, high = max(low, _USABLE_SHARE * low), min(high, _USABLE_SHARE * high)
            inside.append(low - slack <= levels[port.name] <= high + slack)
        points = wiring.points
        return {name: x + points[name] for name, x in sensed.items()} if all(inside) else None

    def _spectral_radius(self, plant: Plant, delay: int) -> float:
        """Of the closed loop. Behind a very long delay, only a guess that it is as slow as that."""
        if delay * plant.inputs > _MOST_DELAY_STATES:
            return math.exp(-1 / delay)
        return spectral_radius(self._close(plant, delay).A)

    def _is_nominal(self, stimulus: Stimulus) -> bool:
        nominal = {name: each.nominal for name, each in self.panel.parameters.items()}
        return not stimulus.dead_time and stimulus.parameters == nominal

    def _inputs(self, stimulus: Stimulus) -> Matrix:
        return self.wiring.inputs(stimulus.references, stimulus.samples)

    def _real_arithmetic(self) -> Control:
        law = self.controller
        order = self.controller.order
        whole = np.block([[law.A, law.B], [law.C, law.D]])
        known = np.zeros(whole.shape[1])

        def control(values: Vector) -> Vector:
            known[order:] = values
            result: Vector = whole @ known
            known[:order] = result[:order]
            return result[order:]

        return control

    def _loop(self, stimulus: Stimulus, inputs: Matrix, control: Control) -> Columns:
        """If the plant diverges, the rest of the run is NaN."""
        plant, delay = self._sample_plant(stimulus)
        measured = self.wiring.measured
        inputs[:, measured] = np.column_stack(list(stimulus.noise.values()))

        def sense_and_control(k: int, y: Vector) -> Vector:
            values = inputs[k]
            values[measured] += y
            return control(values)

        loads = np.column_stack(list(stimulus.loads.values()))
        return self.wiring.columns(simulate_loop(plant, sense_and_control, loads, delay))

    def _sample_plant(self, stimulus: Stimulus) -> tuple[Plant, int]:
        """The sampled plant, and the whole samples of delay before it."""
        plant = self._plant_at(stimulus.parameters)
        period = self.sampling.period
        plant = plant.measuring_state() if self.measures_state else plant
        delay, rest = self.sampling.split(plant.dead_time + stimulus.dead_time)
        if rest and plant.period:
            cause = "it is not a whole number of the discrete plant's periods"
            raise InputError("scenario.dead_time", cause, f"Make it a multiple of {period:g} s")
        plant = sample(replace(plant, dead_time=rest), Sampling(period, delay=0))
        if not delay and plant.D.any():
            cause = "the actuators reach the sensors at once, so the loop has no order to run in"
            raise InputError("sampling.delay", cause, "Set it to 1")
        return plant, delay

    def _plant_at(self, parameters: Mapping[str, float]) -> Plant:
        plant = self.plant
        gain = parameters["gain"]
        if self.family:
            own = {each.name: parameters[each.name] for each in self.family.parameters}
            plant = _member(self.family, own)
            gain = 1.0 if "gain" in own else gain
        return replace(plant, B=gain * plant.B, D=gain * plant.D)


def _is_inside(deviation: float, low: float, high: float) -> bool:
    """Short of the ends of a range, unless the loop rests at one."""
    return low < deviation < high or abs(deviation) <= _SIMULATION_ERROR * (high - low)


def _member(family: UncertainPlant, values: Mapping[str, float]) -> Plant:
    with suppress(ArithmeticError, ValueError):
        if np.isfinite(system_matrix(plant := family.at(values))).all():
            return plant
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    raise InputError("scenario.parameters", f"the plant is not defined at {listed}", "Change them")
