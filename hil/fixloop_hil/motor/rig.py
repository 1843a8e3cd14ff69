"""What the benches that turn a machine share: its parameters, and the record of a run."""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fixloop import InputError
from fixloop.checker.statement import Circuit
from fixloop.drives.machine import Machine
from fixloop.lti import Vector
from fixloop_hil.bench import Columns, PlantParameter

# The factors between which a campaign draws. Windings warm up, so resistances mostly rise.
_SPREADS = {
    "stator_resistance": (0.9, 1.4),
    "rotor_resistance": (0.9, 1.4),
    "leakage": (0.9, 1.1),
    "magnetizing_inductance": (0.95, 1.05),
    "inertia": (0.9, 1.1),
    "friction": (0.5, 2.0),
    "bus_voltage": (0.95, 1.05),
}
# Of the torque limit and of the top speed: what is surely held, if field orientation is exact and
# if it is detuned by a machine that is not the one that the controller knows.
_HELD_TUNED, _HELD_DETUNED = 0.95, 0.6
_LEAST_VALUE, _MOST_VALUE = 1e-12, 1e12  # in SI units; no machine is beyond them


def parameters(circuit: Circuit, bus_voltage: float) -> dict[str, PlantParameter]:
    """The numbers of the inverse-Γ circuit, the shaft and the bus."""
    nominal = vars(circuit) | {"bus_voltage": bus_voltage}
    return {
        name: PlantParameter(nominal[name], low * nominal[name], high * nominal[name])
        for name, (low, high) in _SPREADS.items()
    }


def varied(circuit: Circuit, values: Mapping[str, float]) -> tuple[Circuit, float]:
    """The circuit and bus voltage of a run."""
    for name in _SPREADS:
        if not _LEAST_VALUE <= values[name] <= _MOST_VALUE and (name, values[name]) != (
            "friction",
            0,
        ):
            cause = f"{values[name]:g} is no value for a machine"
            raise InputError(
                f"scenario.parameters.{name}", cause, "Give a positive one, in SI units"
            )
    changed = {name: values[name] for name in _SPREADS if name != "bus_voltage"}
    return replace(circuit, pole_pairs=circuit.pole_pairs, **changed), values["bus_voltage"]


def can_hold(
    machine: Machine,
    bus: float,
    values: Mapping[str, float],
    speed: float,
    load: float,
    most: float,
) -> bool:
    """Whether the torque limit `most` and the bus surely keep up this speed against this load.

    `values` are the run's parameters, and `bus` its voltage.
    """
    windings = _SPREADS.keys() - {"inertia", "friction", "bus_voltage"}
    tuned = all(values[name] == getattr(machine.circuit, name) for name in windings)
    share = _HELD_TUNED if tuned else _HELD_DETUNED
    torque = abs(load) + values["friction"] * abs(speed)
    return torque <= share * most and abs(speed) <= share * machine.top_speed(bus, torque)


def by_sample(*columns: Vector) -> Iterator[tuple[float, ...]]:
    """The columns side by side, as plain floats, with no copy of them."""
    return zip(*(x.data for x in columns), strict=True)


class Record:
    """Rows of floats, at eight bytes each."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._values = array("d")
        self.add = self._values.extend

    def columns(self) -> Columns:
        """The rows that were added, as one column to each name."""
        table = np.frombuffer(self._values).reshape(-1, len(self._names))
        return dict(zip(self._names, table.T, strict=True))
