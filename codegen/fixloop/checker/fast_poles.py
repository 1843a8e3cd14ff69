"""Which poles of a sampled loop may lie outside its region: one rule for designs and proofs.

A delay of N samples on m inputs adds m N poles, which spread about z = 0 as the loop is closed, and
which no low-order controller places. Under k exp(-s L)/s, with L = N h, the dominant pair never
decays faster than 1/L, and the delay's poles always do. So 1/L tells the two kinds apart. In the
same way, feedback through the delay moves a lone mode at p no further left than Re p - 1/L: the
rightmost root of (s - p) exp((s - p) L) = k is p + W(k L)/L, and Lambert's W has Re W ≥ -1.

Each short lag of the plant adds a pole to that ring about z = 0, so it counts as more delay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.lti import ComplexArray
from fixloop.lti.plant import Plant, Sampling
from fixloop.region import FastPoles, Region

AT_ORIGIN = 1e-6  # |z| of a discrete plant's pole that stands for a sample of delay
_SHORT_LAG = 0.5  # of the delay: a shorter lag acts as more delay, and its pole joins the delay's


def fast_poles(region: Region, plants: Sequence[Plant], sampling: Sampling) -> FastPoles:
    """The allowance for every loop about one of these plants, which are not yet sampled."""
    if region.bounds_speed or region.is_half_plane:  # what is excused is beyond all of the region
        rate = region.own_fast_rate(sampling.period) if region.bounds_speed else region.fast_rate
        return FastPoles(count_faster(rate, plants, sampling), rate)
    h = sampling.period
    own = [_sampled_poles(plant, h) for plant in plants]
    delay = _delay(plants, sampling)
    # A mode that needs damping must not pass for the delay's when it is only half damped.
    ringing = max(abs(s[region.excess(s) > 0]).max(initial=0.0) for s in own)
    rate = max(region.fast_rate, 1 / delay, min(float(ringing), math.pi / h))
    short = max(rate, 1 / (_SHORT_LAG * delay))
    lags = max(int(((s.real < -short) & (region.excess(s) <= 0)).sum()) for s in own)
    if not any(_samples_of_delay(plant, sampling) for plant in plants):
        lags = 0  # there is no delay for them to join
    return FastPoles(_delay_states(plants, sampling) + lags, rate, plants[0].order - lags)


@dataclass(frozen=True)
class OwnModes:
    """Tells the modes of the plant and the controller from the delay's, which alone may ring.

    A count of excused poles cannot: the delay leaves places free when its poles are well damped.
    """

    count: int = 0  # so many of the loop's slowest poles are theirs
    rate: float = 0.0  # as is any that decays no faster than this, in rad/s

    def ringing(self, s: ComplexArray, region: Region, h: float) -> ComplexArray:
        """Those of them that ring, among the loop's poles s.

        A pole that decays faster than 1/h is never one. Its damping is above 0.3, and rounding
        scatters the poles of a predicted delay that far from z = 0.
        """
        rate = np.sort(-s.real)[: self.count].max(initial=self.rate)
        return s[region.rings(s) & (-s.real <= min(rate, 1 / h))]


def own_modes(
    region: Region, plants: Sequence[Plant], sampling: Sampling, controller: ComplexArray
) -> OwnModes:
    """The modes that must not ring, for a controller whose own poles are these, in rad/s."""
    delay = _delay(plants, sampling)
    lasting = controller[-controller.real <= 1 / sampling.period]
    rings = region.rings(lasting)
    # A resonance is damped once it decays at its natural frequency, if feedback can take it so far.
    reach = np.minimum(abs(lasting), 1 / delay - lasting.real)
    rate = float(reach[rings].max(initial=0.0))
    if region.bounds_speed:  # all that is fast is outside, and uses up the places
        return OwnModes(0, rate)
    slow = int((rings | (-lasting.real <= 1 / delay)).sum())
    return OwnModes(fast_poles(region, plants, sampling).dominant + slow, rate)


def count_faster(rate: float, plants: Sequence[Plant], sampling: Sampling) -> int:
    """The delay's states, and the plant's own poles that decay faster than `rate`."""
    own = max(int((plant.system().s_poles().real < -rate).sum()) for plant in plants)
    return _delay_states(plants, sampling) + own


def _delay(plants: Sequence[Plant], sampling: Sampling) -> float:
    """L, in seconds: the longest, and at least one sample."""
    return sampling.period * max(1, *(_samples_of_delay(plant, sampling) for plant in plants))


def _delay_states(plants: Sequence[Plant], sampling: Sampling) -> int:
    return max(plant.inputs * sampling.delay_samples(plant.dead_time) for plant in plants)


def pure_delay(plant: Plant) -> int:
    """The samples of delay that a discrete model holds as poles at z = 0."""
    poles = int((abs(plant.system().poles()) < AT_ORIGIN).sum()) if plant.period else 0
    return poles // plant.inputs


def _samples_of_delay(plant: Plant, sampling: Sampling) -> int:
    return sampling.delay_samples(plant.dead_time) + pure_delay(plant)


def _sampled_poles(plant: Plant, h: float) -> ComplexArray:
    """In s, folded about the Nyquist frequency as sampling folds them."""
    s = plant.system().s_poles()
    return np.asarray(s.real + 1j * np.angle(np.exp(1j * s.imag * h)) / h)
