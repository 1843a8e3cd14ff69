"""Closes the loop around the linear plant, through sensors that round and saturate."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fixloop import InputError
from fixloop.lti import Matrix, Vector
from fixloop.lti.plant import Plant, Sampling, system_matrix
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import UncertainPlant
from fixloop_hil.bench import Columns, Dynamics, Ideal, Panel, PlantParameter, Step, Stimulus
from fixloop_hil.linear.compiled import run_compiled
from fixloop_hil.linear.wiring import Wiring
from fixloop_hil.targets.host import HostTarget

Control: TypeAlias = Callable[[Vector], Vector]  # all the inputs to the outputs, in physical units

_SIMULATION_ERROR = 1e-12  # of a range: what the doubles of two simulations may add to their gap
_HELD = 0.98  # of a limit: with less to spare, an actuator cannot pull the plant back
_MOST_DELAY_STATES = 200  # for which the loop's poles are worked out
# Multiplications in a compiled run, and what the rest of a sample costs, counted in them.
_MOST_PRODUCTS, _SAMPLE_OVERHEAD = 12_000_000_000, 40
_SLOWEST_DECAY = 1e-9  # in a sample
# Of a range. The error bound is not about a varied plant, which gets the least besides; and a bound
# that is looser than the most would excuse a loop that does not settle.
_LEAST_WANDER, _MOST_WANDER = 0.001, 0.05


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
    def panel(self) -> Panel:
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
        ranges = {name: wiring.spans[name][1] for name in sensors}
        limits = {name: wiring.spans[name] for name in actuators}
        signals = tracked | sensors | actuators
        lsb = {x.name: float(x.lsb) for x in (*wiring.measurements, *wiring.actuators)}
        return Panel(references, loads, sensors, signals, parameters, ranges, limits, lsb=lsb)

    def simulate(self, stimulus: Stimulus, step: Step) -> Columns:
        lsb, low, high = self.wiring.formats()
        output_lsb = np.array([float(port.lsb) for port in self.wiring.actuators])

        def control(values: Vector) -> Vector:
            counts = np.minimum(np.maximum(values / lsb, low), high).tolist()
            outputs: Vector = output_lsb * step([round(count) for count in counts])
            return outputs

        return self._loop(stimulus, self._inputs(stimulus), control)

    @property
    def most_compiled(self) -> int:
        products = system_matrix(self.plant).size + (self.controller.order + 1) ** 2
        return _MOST_PRODUCTS // (products + _SAMPLE_OVERHEAD)

    def simulate_compiled(
        self, stimulus: Stimulus, target: HostTarget, report: Callable[[float], None]
    ) -> Columns:
        plant, delay = self._held_plant(stimulus)
        trace = run_compiled(plant, delay, self.wiring, stimulus, target, report)
        with np.errstate(all="ignore"):
            return self.wiring.columns(*np.hsplit(trace, [len(plant.C)]))

    def at_parameters(self, values: Mapping[str, float]) -> "LinearBench":
        """With another plant of the family as the nominal one."""
        if self.family is None:
            return self
        moved = tuple(replace(x, nominal=values[x.name]) for x in self.family.parameters)
        return replace(self, family=replace(self.family, parameters=moved))

    def ideal(self, stimulus: Stimulus) -> Ideal | None:
        """The certified bound is for the nominal plant, until something saturates."""
        if not self._is_nominal(stimulus):
            return None
        lsb, low, high = self.wiring.formats()
        inputs = np.clip(np.rint(self._inputs(stimulus) / lsb), low, high) * lsb
        columns = self._loop(stimulus, inputs, self._real_arithmetic())
        bounds = {
            name: bound + _SIMULATION_ERROR * self.wiring.spans[name][1]
            for name, bound in self.error_bounds.items()
        }
        samples = self.wiring.samples_unsaturated(columns, stimulus.noise)
        return Ideal(columns, bounds, samples, "certified bound", linear=True)

    def response(self, stimulus: Stimulus) -> Columns:
        """Of the loop with no rounding and no limits."""
        return self._loop(stimulus, self._inputs(stimulus), self._real_arithmetic())

    def dynamics(self, stimulus: Stimulus) -> Dynamics:
        plant, delay = self._held_plant(stimulus)
        gain, nominal = self.steady_gain(stimulus), self._is_nominal(stimulus)
        radius = self._spectral_radius(plant, delay)
        decay = max(abs(math.log(max(radius, 1e-300))), _SLOWEST_DECAY)
        rounding = {}
        for port in self.wiring.measurements:
            size = self.wiring.spans[port.name][1]
            bound = min(2 * self.error_bounds[port.name], _MOST_WANDER * size)
            rounding[port.name] = max(
                bound, float(port.lsb), 0 if nominal else _LEAST_WANDER * size
            )
        return Dynamics(
            math.ceil(1 / decay),
            plant.order + self.controller.order + delay,
            rounding,
            lambda inputs: self._if_held(inputs, gain @ inputs),
            unstable=radius > 1 and not nominal,
        )

    def steady_gain(self, stimulus: Stimulus) -> Matrix:
        """From the references r and loads w to the measurements y and actuators u, at rest:

        x = A x + B u + Bw w,      y = C x + D u + Dyw w,
        ξ = Ac ξ + Br r + By y,    u = Cc ξ + Dr r + Dy y.
        """
        plant, law = self._held_plant(stimulus)[0], self.controller
        n, m, p, q = plant.order, plant.inputs, len(plant.C), law.order
        whole = np.block([[law.A, law.B], [law.C, law.D]])
        measured = q + len(self.wiring.references) + np.arange(p)
        given = np.delete(whole, measured, axis=1)[:, q:]
        x, xi, y, u = np.split(np.arange(n + q + p + m), [n, n + q, n + q + p])
        loop = np.zeros((n + q + p + m,) * 2)
        loop[np.ix_([*x, *y], [*x, *u])] = np.block([[plant.A, plant.B], [plant.C, plant.D]])
        loop[np.ix_([*xi, *u], [*xi, *y])] = whole[:, [*range(q), *measured]]
        inputs = np.zeros((len(loop), given.shape[1] + plant.Bw.shape[1]))
        inputs[[*xi, *u], : given.shape[1]] = given
        inputs[[*x, *y], given.shape[1] :] = np.vstack([plant.Bw, plant.Dyw])
        try:
            return np.asarray(
                np.linalg.solve(np.eye(len(loop)) - loop, inputs)[n + q :], np.float64
            )
        except np.linalg.LinAlgError:  # a pole at z = 1: this loop has no level to rest at
            return np.full((p + m, inputs.shape[1]), np.nan)

    def _if_held(self, inputs: Vector, steady: Vector) -> dict[str, float] | None:
        """The measurements' steady values, if all the signals are within their spans."""
        wiring = self.wiring
        levels = dict(zip(wiring.limited, steady.tolist(), strict=True))
        sensed = {x.name: levels[x.name] for x in wiring.measurements}
        asked = {x.name: level for x, level in zip(wiring.settable.values(), inputs, strict=False)}
        inside = [abs(level) < wiring.spans[name][1] for name, level in (sensed | asked).items()]
        for port in wiring.actuators:
            (low, high), slack = wiring.spans[port.name], float(port.lsb) / 2
            low, high = max(low, _HELD * low), min(high, _HELD * high)
            inside.append(low - slack <= levels[port.name] <= high + slack)
        return sensed if all(inside) else None

    def _spectral_radius(self, plant: Plant, delay: int) -> float:
        """Of the closed loop. Behind a very long delay, only a guess that it is as slow as that."""
        if delay * plant.inputs > _MOST_DELAY_STATES:
            return math.exp(-1 / delay)
        first = len(self.wiring.references)
        feedback = self.controller.with_inputs(slice(first, first + len(plant.C)))
        late = sample(plant, Sampling(self.sampling.period, delay))
        return float(abs(late.close(feedback).poles()).max())

    def _is_nominal(self, stimulus: Stimulus) -> bool:
        nominal = {name: each.nominal for name, each in self.panel.parameters.items()}
        return not stimulus.dead_time and stimulus.parameters == nominal

    def _inputs(self, stimulus: Stimulus) -> Matrix:
        return self.wiring.inputs(stimulus.references, stimulus.samples)

    def _real_arithmetic(self) -> Control:
        law, order = self.controller, self.controller.order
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
        plant, delay = self._held_plant(stimulus)
        delay = min(delay, stimulus.samples)
        loads = np.column_stack(list(stimulus.loads.values()))
        noise = np.column_stack(list(stimulus.noise.values()))
        first, n, m = len(self.wiring.references), plant.order, plant.inputs
        measured, acting = slice(first, first + len(plant.C)), slice(n, n + m)
        sense = np.hstack([plant.C, plant.D, plant.Dyw])
        advance = np.hstack([plant.A, plant.B, plant.Bw])
        y = np.full(noise.shape, np.nan)
        u = np.vstack([np.zeros((delay, m)), np.full((stimulus.samples, m), np.nan)])
        known = np.zeros(advance.shape[1])  # the state, the acting input, the loads
        with np.errstate(all="ignore"):
            for k, values in enumerate(inputs):
                known[acting], known[n + m :] = u[k] if delay else 0.0, loads[k]
                now = sense @ known
                if not now @ now < np.inf:
                    break
                y[k], values[measured] = now, now + noise[k]
                u[k + delay] = control(values)
                known[acting] = u[k]
                known[:n] = advance @ known
            return self.wiring.columns(y, u[delay:])

    def _held_plant(self, stimulus: Stimulus) -> tuple[Plant, int]:
        """The sampled plant, and the whole samples of delay before it."""
        plant, period = self._varied(stimulus.parameters), self.sampling.period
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

    def _varied(self, parameters: Mapping[str, float]) -> Plant:
        plant, gain = self.plant, parameters["gain"]
        if self.family:
            own = {each.name: parameters[each.name] for each in self.family.parameters}
            plant, gain = _member(self.family, own), 1.0 if "gain" in own else gain
        return replace(plant, B=gain * plant.B, D=gain * plant.D)


def _member(family: UncertainPlant, values: Mapping[str, float]) -> Plant:
    with suppress(ArithmeticError, ValueError):
        if np.isfinite(system_matrix(plant := family.at(values))).all():
            return plant
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    raise InputError("scenario.parameters", f"the plant is not defined at {listed}", "Change them")
