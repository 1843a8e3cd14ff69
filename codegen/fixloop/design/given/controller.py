"""A given transfer function or matrices, as a system in the loop's time base.

Reads a given controller from [controller].
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.given import GivenOptions
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import entry_polynomials, join_entries, minimal_realization
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.lti.sampling import (
    companion,
    in_delta_operator,
    matched_pole_zero,
    tustin,
    zero_order_hold,
)
from fixloop.lti.systems import StateSpace
from fixloop.spec.problem import Problem

_SAMPLED = ("period", "discretization", "prewarp")

# Each way to state a controller: the keys that name it, and those that may go with them.
FORMS = {
    "PID gains": (("kp", "ki", "kd"), ("filter_time", "setpoint_weight")),
    "state feedback": (("K",), ("integral",)),
    "a transfer function": (("num", "den"), _SAMPLED),
    "matrices": (("A", "B", "C", "D"), _SAMPLED),
}
KEYS = frozenset(key for naming, others in FORMS.values() for key in (*naming, *others))

_MOST_STATES = 64
_FASTEST_GROWTH = 30.0  # log of what an unstable mode may gain in a sample
_Entries = Sequence[Sequence[tuple[Vector, Vector]]]  # (num, den), by actuator and error


def linear_model(problem: Problem, options: GivenOptions) -> StateSpace:
    """From reference - y to u."""
    shape = (problem.plant.inputs, len(problem.plant.C))
    _check_time_base(options, problem.period)
    entries = None
    if options.num is None and options.den is None:
        model = _from_matrices(options, shape)
    else:
        entries = _entries(options, shape)
        model = join_entries([[_realized(*x, options.period) for x in row] for row in entries])
    model = minimal_realization(model)
    if model.order > _MOST_STATES:
        raise _too_large(model.order)
    if options.period or problem.period is None or not model.order:
        return replace(model, period=problem.period)
    return _sampled(model, entries, options, problem.period)


def sized(key: str, rows: list[list[float]] | None, shape: tuple[int, int], why: str) -> Matrix:
    """The rows of controller.<key> as a matrix of that shape."""
    if rows is None or np.shape(rows) != shape:
        cause = f"it is {len(rows)} by {len(rows[0])}" if rows else "it is missing"
        raise InputError(f"controller.{key}", cause, f"Give it {shape[0]} by {shape[1]}: {why}")
    return matrix(rows)


def _check_time_base(options: GivenOptions, period: float | None) -> None:
    if options.period and period is None:
        cause = "the controller is discrete and the loop is not sampled"
        raise InputError("sampling", cause, f"Add [sampling] with rate = {1 / options.period:.9g}")
    if options.period and period and not math.isclose(options.period, period, rel_tol=1e-4):
        cause = f"{options.period:g} s is not the loop's period, {period:g} s"
        remedy = f"Set sampling.rate to {1 / options.period:.9g}, or give the continuous controller"
        raise InputError("controller.period", cause, remedy)
    key = "prewarp" if options.prewarp else "discretization" if options.discretization else None
    if key and options.period:
        raise InputError(f"controller.{key}", "the controller is already discrete", "Remove it")
    if options.prewarp and options.discretization not in (None, "tustin"):
        raise InputError("controller.prewarp", "it is for Tustin's rule only", "Remove it")
    if options.prewarp and period and options.prewarp * period >= math.pi:
        cause = f"it is not below the Nyquist frequency, {math.pi / period:.6g} rad/s"
        raise InputError("controller.prewarp", cause, "Lower it, or raise sampling.rate")


def _from_matrices(options: GivenOptions, shape: tuple[int, int]) -> StateSpace:
    (m, p), n = shape, len(options.A or options.B or ())
    both = "one row to each actuator, one column to each measurement"
    D = np.zeros(shape) if options.D is None else sized("D", options.D, shape, both)
    if not (n or options.C):
        return StateSpace.static(D, options.period)
    if (n := n or len((options.C or [[]])[0])) > _MOST_STATES:
        raise _too_large(n)
    A = sized("A", options.A, (n, n), "one row and one column to each of the controller's states")
    B = sized("B", options.B, (n, p), "one row to each state, one column to each measurement")
    C = sized("C", options.C, (m, n), "one row to each actuator, one column to each state")
    return StateSpace(A, B, C, D, options.period)


def _entries(options: GivenOptions, shape: tuple[int, int]) -> _Entries:
    nums = _polynomials("num", options.num, shape, is_shared=shape == (1, 1))
    dens = _polynomials("den", options.den, shape, is_shared=True)
    entries = [list(zip(*rows, strict=True)) for rows in zip(nums, dens, strict=True)]
    for num, den in (entry for row in entries for entry in row):
        if not len(den):
            raise InputError("controller.den", "it is zero", "Give it a coefficient that is not")
        if len(num) > len(den):
            cause = "its degree is above den's, so the controller would need future samples"
            remedy = "Pad den with zeros if they are in powers of 1/z"
            filtered = "Filter the derivative, or give kp, ki and kd"
            raise InputError("controller.num", cause, remedy if options.period else filtered)
        if len(den) - 1 > _MOST_STATES:
            raise _too_large(len(den) - 1)
        if np.abs(np.r_[num, den]).max() > 1e200 * abs(den[0]):
            raise InputError("controller.den", "its first coefficient is out of scale", "Check it")
    if (states := sum(len(den) - 1 for row in entries for _, den in row)) > 8 * _MOST_STATES:
        raise _too_large(states)
    return entries


def _polynomials(
    key: str, given: list[Any] | None, shape: tuple[int, int], is_shared: bool
) -> list[list[Vector]]:
    if given is None:
        raise InputError(f"controller.{key}", "it is missing", "Give both num and den")
    if not isinstance(given[0], list):
        given = [[given] * shape[1]] * shape[0] if is_shared else [[given]]
    if len(given) != shape[0] or any(len(row) != shape[1] for row in given):
        cause = f"the controller must be {shape[0]} by {shape[1]}, to suit the plant's B and C"
        remedy = f"Give {key}[i][j], a polynomial from each error j to each actuator i"
        raise InputError(f"controller.{key}", cause, remedy)
    return [[np.trim_zeros(np.array(entry, np.float64), "f") for entry in row] for row in given]


def _too_large(order: int) -> InputError:
    cause = f"it has {order} states, and the limit is {_MOST_STATES}"
    return InputError("controller", cause, "Reduce its order")


def _realized(num: Vector, den: Vector, period: float | None) -> StateSpace:
    if not len(num):
        return StateSpace.static(0.0, period)
    if period and len(den) > 1 and -den[1] / den[0] > (len(den) - 1) / 2:  # the poles' mean
        return in_delta_operator(_about_one(num), _about_one(den), period)
    return replace(companion(num, den), period=period)


def _about_one(polynomial: Vector) -> Vector:
    """The same polynomial in powers of z - 1, computed exactly.

    A last coefficient that the rounding of the given ones explains is a root at exactly z = 1.
    """
    shifted, noise = [Fraction(x) for x in polynomial.tolist()], np.abs(polynomial) * 2.0**-52
    for end in range(len(shifted), 1, -1):
        for k in range(1, end):
            shifted[k] += shifted[k - 1]
            noise[k] += noise[k - 1]
    result = np.array(shifted, np.float64)
    result[np.flatnonzero(np.abs(result) > noise).max(initial=0) + 1 :] = 0
    return result


def _sampled(
    model: StateSpace, entries: _Entries | None, options: GivenOptions, period: float
) -> StateSpace:
    rule = options.discretization or "tustin"
    if rule == "tustin":
        try:
            return tustin(model, period, options.prewarp)
        except ValueError as fault:
            raise InputError("sampling.rate", str(fault), "Raise the rate") from None
    entries = entries or (entry_polynomials(model) if rule == "matched" else [])
    roots = np.concatenate(
        [model.poles(), *(np.roots(num) for row in entries for num, _ in row if rule == "matched")]
    )
    if roots.real.max() * period > _FASTEST_GROWTH:
        cause = f"the controller's pole or zero at {roots.real.max():g} rad/s is far beyond it"
        raise InputError("sampling.rate", cause, "Raise the rate, or use Tustin's rule")
    if rule == "zoh":
        return zero_order_hold(model, period)
    zero = StateSpace.static(0.0, period)
    parts = [[matched_pole_zero(*x, period) if len(x[0]) else zero for x in row] for row in entries]
    return minimal_realization(join_entries(parts))


def design(problem: Problem, options: GivenOptions) -> list[Controller]:
    form = _form(options)
    law: Law
    if form == "PID gains":
        law = _pid(problem, options)
    elif form == "state feedback":
        law = _state_feedback(problem, options)
    else:
        law = Dynamic(linear_model(problem, options))
    _check_loop(problem, law)
    return [Controller(law)]


def _form(options: GivenOptions) -> str:
    used = KEYS & options.stated().keys()
    form = next((name for name, (naming, _) in FORMS.items() if used & set(naming)), None)
    if form is None:
        cause = 'structure "given" needs the controller itself'
        raise InputError("controller", cause, "Add kp and ki, or K, or num and den, or A, B, C, D")
    if strays := sorted(used.difference(*FORMS[form])):
        cause = f"it does not go with a controller given as {form}"
        raise InputError(
            f"controller.{strays[0]}", cause, "Remove it, or state the controller anew"
        )
    return form


def _pid(problem: Problem, options: GivenOptions) -> Pid:
    plant = problem.plant
    if plant.D.shape != (1, 1):
        cause = f"a PID is for one loop, and the plant is {len(plant.C)} by {plant.inputs}"
        raise InputError(
            "controller.kp", cause, "Give the controller as num and den, or as matrices"
        )
    kp, ki, kd = (x or 0.0 for x in (options.kp, options.ki, options.kd))
    if not (kp or ki or kd):
        raise InputError("controller.kp", "all the gains are zero", "Set kp, ki or kd")
    if kd and not options.filter_time and problem.period is None:
        cause = "a continuous derivative needs a filter"
        raise InputError("controller.filter_time", cause, "Set it, or add [sampling]")
    if options.filter_time and not kd:
        raise InputError(
            "controller.filter_time", "it filters the derivative", "Set kd, or remove it"
        )
    return Pid(kp, ki, kd, options.filter_time or 0.0, options.setpoint_weight)


def _state_feedback(problem: Problem, options: GivenOptions) -> StateFeedback:
    plant, integral = problem.plant, options.integral
    columns = "state" + (", then to each integral" if integral else " (or set integral = true)")
    shape = plant.inputs, plant.order + len(plant.C) * integral
    K = sized("K", options.K, shape, f"one row to each actuator, one column to each {columns}")
    if not integral:
        return StateFeedback(K)
    if plant.D.any():
        cause = "the plant's D is not zero, so its output cannot be had from its states"
        raise InputError("controller.integral", cause, "Remove it, or remove plant.D")
    return StateFeedback(K[:, : plant.order], plant.C, K[:, plant.order :])


def _check_loop(problem: Problem, law: Law) -> None:
    with np.errstate(all="ignore"):
        system = law.system(problem.period)
    if not all((np.abs(x) < 1e30).all() for x in (system.A, system.B, system.C, system.D)):
        raise InputError("controller", "a coefficient is out of scale", "Check its units")
    if not (system.C.any() or system.D.any()):
        raise InputError("controller", "its output is always zero", "Give it a gain")
    direct = problem.loop_plant(law.measures_state).D @ system.D[:, law.references :]
    if np.isclose(np.linalg.eigvals(direct), 1, rtol=1e-12).any():
        cause = "its direct gain cancels the plant's, so the loop has no solution"
        raise InputError("controller", cause, "Check its sign, or add a sample of delay")
