"""A controller that the user brings, checked and put in the loop's time base.

It is stated as PID gains, a state feedback, a transfer function (or a matrix of them), or matrices.
The last two become one minimal state-space model, which `lti.sampling` discretizes if it is
continuous. Nothing is designed: the later stages realize and certify it as they would any other.
"""

import math
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.given import GivenOptions
from fixloop.lti import Matrix, Vector, matrix, sampling
from fixloop.lti.controllability import join_entries, minimal_realization
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback, feedback
from fixloop.lti.polynomials import Poly, X, descending, exact_double
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import exact_transfer
from fixloop.spec.problem import Problem

_Entries: TypeAlias = list[list[tuple[Vector, Vector]]]  # (num, den), by actuator and error

_TIME_BASE = ("period", "discretization", "prewarp")
# Each way to state a controller: the keys that name it, and those that may go with them.
_FORMS = {
    "PID gains": (("kp", "ki", "kd"), ("filter_time", "setpoint_weight")),
    "state feedback": (("K",), ("integral",)),
    "a transfer function": (("num", "den"), _TIME_BASE),
    "matrices": (("A", "B", "C", "D"), _TIME_BASE),
}
_KEYS = frozenset(key for naming, others in _FORMS.values() for key in (*naming, *others))
_MOST_STATES = 64  # the proofs grow too slow beyond it
_FASTEST_GROWTH = 30.0  # log of what a mode may gain in a sample: far beyond a 32-bit range


def design(problem: Problem, options: GivenOptions) -> list[Controller]:
    """The method for structure = "given"."""
    readers = {"PID gains": _pid, "state feedback": _state_feedback}
    law = readers.get(_form(options), _dynamic)(problem, options)
    with np.errstate(all="ignore"):
        system = law.system(problem.period)
    if not all((np.abs(x) < 1e30).all() for x in (system.A, system.B, system.C, system.D)):
        raise InputError("controller", "a coefficient is out of scale", "Check its units")
    if not (system.C.any() or system.D.any()):
        raise InputError("controller", "its output is always zero", "Give it a gain")
    direct = problem.loop_plant(law.measures_state).D @ feedback(law, problem.period).D
    if np.isclose(np.linalg.eigvals(direct), 1, rtol=1e-12).any():
        cause = "its direct gain cancels the plant's, so the loop has no solution"
        raise InputError("controller", cause, "Check its sign, or add a sample of delay")
    return [Controller(law)]


def _form(options: GivenOptions) -> str:
    used = _KEYS & options.stated().keys()
    form = next((name for name, (naming, _) in _FORMS.items() if used & set(naming)), None)
    if form is None:
        cause = 'structure "given" needs the controller itself'
        raise InputError("controller", cause, "Add kp and ki, or K, or num and den, or A, B, C, D")
    if strays := used.difference(*_FORMS[form]):
        cause = f"it does not go with a controller given as {form}"
        raise _bad_key(min(strays), cause, "Remove it, or state the controller anew")
    return form


def _pid(problem: Problem, options: GivenOptions) -> Law:
    if problem.plant.D.shape != (1, 1):
        size = f"{len(problem.plant.C)} by {problem.plant.inputs}"
        remedy = "Give the controller as num and den, or as matrices"
        raise _bad_key("kp", f"a PID is for one loop, and the plant is {size}", remedy)
    kp, ki, kd = (x or 0.0 for x in (options.kp, options.ki, options.kd))
    if not (kp or ki or kd):
        raise _bad_key("kp", "all the gains are zero", "Set kp, ki or kd")
    if kd and not options.filter_time and problem.period is None:
        cause = "a continuous derivative needs a filter"
        raise _bad_key("filter_time", cause, "Set it, or add [sampling]")
    if options.filter_time and not kd:
        raise _bad_key("filter_time", "it filters the derivative", "Set kd, or remove it")
    return Pid(kp, ki, kd, options.filter_time or 0.0, options.setpoint_weight)


def _state_feedback(problem: Problem, options: GivenOptions) -> Law:
    plant, integral = problem.plant, options.integral
    columns = "state" + (", then to each integral" if integral else " (or set integral = true)")
    shape = plant.inputs, plant.order + len(plant.C) * integral
    K = _matrix(options, "K", shape, f"one row to each actuator, one column to each {columns}")
    if not integral:
        return StateFeedback(K)
    if plant.D.any():
        cause = "the plant's D is not zero, so its output cannot be had from its states"
        raise _bad_key("integral", cause, "Remove it, or remove plant.D")
    return StateFeedback(K[:, : plant.order], plant.C, K[:, plant.order :])


def _dynamic(problem: Problem, options: GivenOptions) -> Law:
    """A transfer function or matrices, from reference - y to u."""
    _check_time_base(options, problem.period)
    if options.num is None and options.den is None:
        model = _from_matrices(options, *problem.plant.D.T.shape)
    else:
        entries = _entries(options, problem.plant.D.T.shape)
        model = join_entries([[_companion(*x, options.period) for x in row] for row in entries])
    model = minimal_realization(model)
    _check_order(model.order)
    if options.period or problem.period is None or not model.order:
        return Dynamic(replace(model, period=problem.period))
    return Dynamic(_discretize(model, options, problem.period))


def _check_time_base(options: GivenOptions, period: float | None) -> None:
    if options.period and period is None:
        cause = "the controller is discrete and the loop is not sampled"
        raise InputError("sampling", cause, f"Add [sampling] with rate = {1 / options.period:.9g}")
    if options.period and period and not math.isclose(options.period, period, rel_tol=1e-4):
        cause = f"{options.period:g} s is not the loop's period, {period:g} s"
        remedy = f"Set sampling.rate to {1 / options.period:.9g}, or give the continuous controller"
        raise _bad_key("period", cause, remedy)
    if options.period and (options.prewarp or options.discretization):
        key = "prewarp" if options.prewarp else "discretization"
        raise _bad_key(key, "the controller is already discrete", "Remove it")
    if options.prewarp and options.discretization not in (None, "tustin"):
        raise _bad_key("prewarp", "it is for Tustin's rule only", "Remove it")
    if options.prewarp and period and options.prewarp * period >= math.pi:
        cause = f"it is not below the Nyquist frequency, {math.pi / period:.6g} rad/s"
        raise _bad_key("prewarp", cause, "Lower it, or raise sampling.rate")


def _from_matrices(options: GivenOptions, m: int, p: int) -> StateSpace:
    """For m actuators and p measurements."""
    both = "one row to each actuator, one column to each measurement"
    D = np.zeros((m, p)) if options.D is None else _matrix(options, "D", (m, p), both)
    if not (options.A or options.B or options.C):
        return StateSpace.static(D, options.period)
    n = len(options.A or options.B or (options.C or [[]])[0])
    _check_order(n)
    A = _matrix(options, "A", (n, n), "one row and one column to each of the controller's states")
    B = _matrix(options, "B", (n, p), "one row to each state, one column to each measurement")
    C = _matrix(options, "C", (m, n), "one row to each actuator, one column to each state")
    return StateSpace(A, B, C, D, options.period)


def _matrix(options: GivenOptions, key: str, shape: tuple[int, int], layout: str) -> Matrix:
    rows = getattr(options, key)
    if rows is None or np.shape(rows) != shape:
        cause = f"it is {len(rows)} by {len(rows[0])}" if rows else "it is missing"
        raise _bad_key(key, cause, f"Give it {shape[0]} by {shape[1]}: {layout}")
    return matrix(rows)


def _entries(options: GivenOptions, shape: tuple[int, ...]) -> _Entries:
    nums = _polynomials("num", options.num, shape)
    dens = _polynomials("den", options.den, shape)
    entries = [list(zip(*rows, strict=True)) for rows in zip(nums, dens, strict=True)]
    for num, den in (entry for row in entries for entry in row):
        if not len(den):
            raise _bad_key("den", "it is zero", "Give it a coefficient that is not")
        if len(num) > len(den):
            cause = "its degree is above den's, so the controller would need future samples"
            remedy = "Pad den with zeros if they are in powers of 1/z"
            filtered = "Filter the derivative, or give kp, ki and kd"
            raise _bad_key("num", cause, remedy if options.period else filtered)
        _check_order(len(den) - 1)
        if np.abs(np.r_[num, den]).max() > 1e200 * abs(den[0]):  # dividing by it could overflow
            raise _bad_key("den", "its first coefficient is out of scale", "Check it")
    # Entries may share their poles, so before they are merged there may be more states.
    _check_order(sum(len(den) - 1 for row in dens for den in row), 8 * _MOST_STATES)
    return entries


def _polynomials(key: str, given: list[Any] | None, shape: tuple[int, ...]) -> list[list[Vector]]:
    """One to each entry, with no leading zero. A single denominator serves them all."""
    if given is None:
        raise _bad_key(key, "it is missing", "Give both num and den")
    if not isinstance(given[0], list):
        given = [[given] * shape[1]] * shape[0] if key == "den" else [[given]]
    if len(given) != shape[0] or any(len(row) != shape[1] for row in given):
        cause = f"the controller must be {shape[0]} by {shape[1]}, to suit the plant's B and C"
        remedy = f"Give {key}[i][j], a polynomial from each error j to each actuator i"
        raise _bad_key(key, cause, remedy)
    return [[np.trim_zeros(np.array(entry, np.float64), "f") for entry in row] for row in given]


def _companion(num: Vector, den: Vector, period: float | None) -> StateSpace:
    """A companion form, in powers of z - 1 if the poles' mean is nearer to 1 than to 0."""
    if not len(num):
        return StateSpace.static(0.0, period)
    if period and len(den) > 1 and -den[1] / den[0] > (len(den) - 1) / 2:
        return sampling.in_delta_operator(_about_one(num), _about_one(den), period)
    return replace(sampling.companion(num, den), period=period)


def _about_one(coefficients: Vector) -> Vector:
    """The same polynomial in powers of z - 1. It is exact: in doubles the low powers cancel.

    A last coefficient that the rounding of the given ones explains is a root at exactly z = 1.
    """
    shifted, terms = (
        np.array(descending(Poly(list(map(exact_double, x[::-1])))(X + 1)))
        for x in (coefficients, abs(coefficients))
    )
    shifted[np.flatnonzero(abs(shifted) > terms * np.finfo(float).eps).max(initial=0) + 1 :] = 0
    return shifted


def _discretize(model: StateSpace, options: GivenOptions, period: float) -> StateSpace:
    if options.discretization in (None, "tustin"):
        try:
            return sampling.tustin(model, period, options.prewarp)
        except ValueError as fault:
            raise InputError("sampling.rate", str(fault), "Raise the rate") from None
    _check_growth(model.poles(), period)
    if options.discretization == "zoh":
        return sampling.zero_order_hold(model, period)
    m, p = model.D.shape
    of_model = ([_entry(model, i, j) for j in range(p)] for i in range(m))
    entries = _entries(options, (m, p)) if options.num else of_model
    matched = [[_match_roots(num, den, period) for num, den in row] for row in entries]
    return minimal_realization(join_entries(matched))


def _entry(model: StateSpace, i: int, j: int) -> tuple[Vector, Vector]:
    """The numerator and denominator from error j to actuator i."""
    alone = StateSpace(model.A, model.B[:, [j]], model.C[[i]], matrix(model.D[i, j]))
    num, den = exact_transfer(minimal_realization(alone)).coefficients()
    return np.array(num), np.array(den)


def _match_roots(num: Vector, den: Vector, period: float) -> StateSpace:
    if not num.any():
        return StateSpace.static(0.0, period)
    _check_growth(np.roots(num), period)
    return sampling.matched_pole_zero(num, den, period)


def _check_growth(roots: np.ndarray[Any, Any], period: float) -> None:
    if (fastest := roots.real.max(initial=0.0)) * period > _FASTEST_GROWTH:
        cause = f"the controller's pole or zero at {fastest:g} rad/s is far beyond it"
        raise InputError("sampling.rate", cause, "Raise the rate, or use Tustin's rule")


def _check_order(order: int, most: int = _MOST_STATES) -> None:
    if order > most:
        cause = f"it has {order} states, and the limit is {_MOST_STATES}"
        raise InputError("controller", cause, "Reduce its order")


def _bad_key(key: str, cause: str, remedy: str) -> InputError:
    return InputError(f"controller.{key}", cause, remedy)
