"""Loops about an operating point, and their ports as result.json describes them."""

from functools import cache

import numpy as np

from fixloop import api

# 40 % holds 180 degC. A 4 to 20 mA transmitter fills 12 bits, and a timer counts to 1000.
TRANSMITTER = {"range": [150.0, 250.0], "operating_point": 180.0, "bits": 12, "unsigned": True}
TIMER = {"limit": [0.0, 100.0], "operating_point": 40.03, "unsigned": True, "lsb": 0.1}
PID = {"kp": 2.0, "ki": 0.1, "kd": 3.0, "filter_time": 1.0, "setpoint_weight": 0.5}


def oven_table(sensor=TRANSMITTER, actuator=TIMER, gains=PID):
    return {
        "name": "oven",
        "plant": {"num": [3.0], "den": [120.0, 43.0, 1.0]},
        "controller": {"structure": "given", "delta": 0.02} | gains,
        "sampling": {"rate": 2.0},
        "signals": {
            "measurements": [{"name": "temperature", "unit": "degC"} | sensor],
            "actuators": [{"name": "power", "unit": "%"} | actuator],
        },
    }


@cache
def oven():
    return api.build(oven_table())


def column(ports, key):
    return np.array([x.get(key, 0) for x in ports])


def to_counts(ports, values):
    return (np.rint(values / column(ports, "lsb")) + column(ports, "zero")).astype(np.int64)


def to_values(ports, counts):
    return (np.array(counts) - column(ports, "zero")) * column(ports, "lsb")
