"""Control laws before any rounding: a PID, a state feedback, or any linear system.

A law's `system(period)` maps the references, then the measurements, to the actuators, with no sign
implied. With no period it is continuous. `feedback(law, period)` is the part from the measurements.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fixloop.lti import Matrix, matrix
from fixloop.lti.systems import StateSpace


@dataclass(frozen=True)
class Pid:
    """u = kp (setpoint_weight r - y) + ki ∫(r - y) dt - kd s/(filter_time s + 1) y.

    Sampled, the integral is trapezoidal and the derivative is a backward difference:
    f⁺ = f + a (y - f), and the term is -kd (a/h)(y - f), with a = h/(filter_time + h).
    """

    kp: float
    ki: float
    kd: float = 0.0
    filter_time: float = 0.0  # s
    setpoint_weight: float = 1.0

    measures_state = False
    references = 1

    def system(self, period: float | None) -> StateSpace:
        """From (r, y) to u. Its states are the integral and f, if their gains are not zero."""
        step = period or 1.0
        keep = float(period is not None)
        rate = 1 / (self.filter_time + (period or 0.0)) if self.kd else 0.0
        A = np.diag([keep, keep - rate * step])
        B = matrix([[step, -step], [0, rate * step]])
        C = matrix([self.ki, self.kd * rate])
        direct = self.ki * (period or 0.0) / 2
        D = matrix([self.kp * self.setpoint_weight + direct, -self.kp - direct - self.kd * rate])
        used = np.array([self.ki != 0, self.kd != 0])
        return StateSpace(A[used][:, used], B[used], C[:, used], D, period)


@dataclass(frozen=True, eq=False)
class StateFeedback:
    """u = -K x - Ki ∫(tracked x - r) dt - Kd p + Kr r.

    There is one reference to each row of `tracked`. Sampled, the integral is h times the sum of the
    earlier errors. p stacks the outputs still on their way to the plant, the oldest first.
    """

    K: Matrix
    tracked: Matrix | None = None
    Ki: Matrix | None = None
    Kd: Matrix | None = None
    Kr: Matrix | None = None

    measures_state = True

    @property
    def references(self) -> int:
        """The number of references."""
        return 0 if self.tracked is None else len(self.tracked)

    def system(self, period: float | None) -> StateSpace:
        """From (r, x) to u. Its states are the integrals, then p."""
        m, n = self.K.shape
        Ki = np.zeros((m, 0)) if self.Ki is None else self.Ki
        Kd = np.zeros((m, 0)) if self.Kd is None else self.Kd
        Kr = np.zeros((m, self.references)) if self.Kr is None else self.Kr
        sums, pending = Ki.shape[1], Kd.shape[1]
        C, D = -np.hstack([Ki, Kd]), np.hstack([Kr, -self.K])
        A, B = np.zeros((sums + pending,) * 2), np.zeros((sums + pending, self.references + n))
        if sums and self.tracked is not None:
            A[:sums, :sums] = 0 if period is None else np.eye(sums)
            B[:sums] = (period or 1.0) * np.hstack([-np.eye(sums), self.tracked])
        if pending:
            A[sums:, sums:] = np.eye(pending, k=m)
            A[-m:], B[-m:] = C, D
        return StateSpace(A, B, C, D, period)


@dataclass(frozen=True, eq=False)
class Dynamic:
    """Any linear controller. It must be discrete, at the loop's period, before it can become C.

    With no `tracked`, `model` maps the errors r - y, one to each measurement, to u. Otherwise it
    maps (r, y) to u, with one reference to each row of `tracked`, which says what combination of
    the measurements that reference is for. If there is an `antiwindup` gain, it adds
    antiwindup (limited u - u) to the next state; otherwise one is chosen.
    """

    model: StateSpace
    tracked: Matrix | None = None
    measures_state: bool = False
    antiwindup: Matrix | None = None

    @property
    def references(self) -> int:
        """The number of references."""
        return int(self.model.D.shape[1]) if self.tracked is None else len(self.tracked)

    def system(self, period: float | None) -> StateSpace:
        """From (r, y) to u. Raises ValueError if only one of it and the loop is discrete."""
        model = self.model
        if (period is None) != (model.period is None):
            raise ValueError("the controller and the loop are in different time bases")
        if self.tracked is not None:
            return model
        B, D = np.hstack([model.B, -model.B]), np.hstack([model.D, -model.D])
        return StateSpace(model.A, B, model.C, D, period)


Law: TypeAlias = Pid | StateFeedback | Dynamic


def feedback(law: Law, period: float | None) -> StateSpace:
    """The law from the measurements to the actuators, ready for `Plant.close`."""
    return law.system(period).with_inputs(slice(law.references, None))


def tracked_rows(law: Law, measurements: int) -> Matrix:
    """The combination of the measurements that each of the law's references is for.

    A PID, or a dynamic controller that names no outputs, has a reference for each measurement.
    """
    if not isinstance(law, Pid) and law.tracked is not None:
        return law.tracked
    return np.eye(law.references, measurements)
