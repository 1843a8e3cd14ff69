"""Closes the loop in C, so that a slow plant at a fast rate can be followed until it is at rest."""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from struct import calcsize

import numpy as np

from fixloop.lti import Matrix
from fixloop.lti.plant import Plant, sensor_matrix
from fixloop.report.responses import scales
from fixloop_hil.bench import Stimulus
from fixloop_hil.binding import layouts
from fixloop_hil.linear.wiring import Wiring
from fixloop_hil.targets.host import HostTarget, load_library
from fixloop_hil.toolchain import compile_shared

_SAMPLES_A_CALL = 1_000_000  # between calls, progress is shown and Ctrl-C is heard
_SIZES = ("states", "actuators", "loads", "sensors", "inputs", "first_sensor", "delay", "oldest")
_ARRAYS = (
    *("sense", "advance", "lsb", "rest", "low", "high", "output_lsb", "output_rest"),
    *("input_bytes", "output_bytes", "sign_bits"),
    *("known", "next", "pending", "now", "least", "most", "kept", "packed", "answer"),
)


class _CLoop(ctypes.Structure):
    """The struct of loop.c."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in _SIZES),
        *((name, ctypes.c_void_p) for name in ("step", "controller", *_ARRAYS)),
    )


def run_compiled(
    plant: Plant,
    delay: int,
    wiring: Wiring,
    stimulus: Stimulus,
    target: HostTarget,
    report: Callable[[float], None],
) -> Matrix:
    """Simulates the sampled plant, behind `delay` whole samples, with the target's step in the
    loop.

    Each row has the measurements, then the actuators, as deviations in physical units. If the plant
    diverges, the rest is NaN.
    """
    decimation = stimulus.decimation
    first = len(wiring.references)
    sensors = len(plant.C)
    total = decimation.periods(stimulus.samples)
    delay = min(delay, total)
    arrays = _arrays(plant, delay, wiring, target)
    given = wiring.inputs(stimulus.references, stimulus.samples)
    given[:, wiring.measured] = np.column_stack(list(stimulus.noise.values()))
    loads = np.column_stack(list(stimulus.loads.values()))
    trace = np.full((stimulus.samples, sensors + plant.inputs), np.nan)
    sizes = plant.order, plant.inputs, loads.shape[1], sensors, given.shape[1], first, delay, 0
    loop = _CLoop(*sizes, *target.step_addresses(), *(arrays[x].ctypes.data for x in _ARRAYS))
    target.reset()
    row = 0
    while row < stimulus.samples:
        report(decimation.periods(row) / total)
        early = row < decimation.start
        repeats, end = (1, decimation.start) if early else (decimation.factor, stimulus.samples)
        rows = min(end - row, _SAMPLES_A_CALL // repeats + 1)
        places = (x[row:].ctypes.data for x in (given, loads, trace))
        if not _library().run_rows(ctypes.addressof(loop), rows, repeats, *places):
            break
        row += rows
    return trace


def _arrays(plant: Plant, delay: int, wiring: Wiring, target: HostTarget) -> dict[str, Matrix]:
    """What the struct points to."""
    layout = layouts(target.program)["step"]
    inputs = layout.inputs.format[1:]
    outputs = layout.outputs.format[1:]
    advance = np.hstack([plant.A, plant.B, plant.Bw])
    lsb, rest, low, high = wiring.formats()
    output_lsb, output_rest = scales(wiring.actuators)
    reals = {
        "sense": sensor_matrix(plant),
        "advance": advance,
        "lsb": lsb,
        "rest": rest,
        "low": low,
        "high": high,
        "output_lsb": output_lsb,
        "output_rest": output_rest,
        "known": np.zeros(advance.shape[1]),
        "next": np.zeros(plant.order),
        "pending": np.zeros((delay + 1, plant.inputs)),
        "packed": np.zeros(len(inputs)),  # eight bytes to a port are enough
        "answer": np.zeros(len(outputs)),
    } | {x: np.zeros(len(plant.C) + plant.inputs) for x in ("now", "least", "most", "kept")}
    integers = {
        "input_bytes": [calcsize(f"<{x}") for x in inputs],
        "output_bytes": [calcsize(f"<{x}") for x in outputs],
        "sign_bits": [x.islower() << (8 * calcsize(f"<{x}") - 1) for x in outputs],
    }
    return {name: np.ascontiguousarray(x, np.float64) for name, x in reals.items()} | {
        name: np.array(x, np.int64) for name, x in integers.items()
    }


@cache
def _library() -> ctypes.CDLL:
    source = files("fixloop_hil.linear").joinpath("loop.c").read_text(encoding="utf-8")
    library = load_library(compile_shared({"loop.c": source}))
    pointer = ctypes.c_void_p
    count = ctypes.c_int64
    library.run_rows.argtypes = [pointer, count, count, pointer, pointer, pointer]
    return library
