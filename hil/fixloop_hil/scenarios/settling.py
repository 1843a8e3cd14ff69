"""Finds out whether a loop comes to rest, by holding its inputs for as long as that may take.

No formula gives the time that a saturated loop needs. So a hold that ends too soon is run again,
longer, until the loop is at rest, or has plainly stopped getting closer, or the samples run out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop.lti import Vector
from fixloop_hil.bench import BenchSignals, Decimation, Dynamics, Stimulus
from fixloop_hil.scenarios.holds import (
    Ending,
    Hold,
    ending_of,
    extend_stimulus,
    first_part,
    holds_of,
    inputs_at,
)
from fixloop_hil.scenarios.stimulus import MOST_VALUES
from fixloop_hil.scenarios.trace import Trace

_LOST_RANGES = 1000.0  # a measurement this far beyond its sensor's range is not waited for
_GROWTH = 3  # of a hold, from one try to the next
# A wound-up loop may first move away. It gets this many linear settling times, and samples.
_SETTLING_TIMES, _LEAST_SAMPLES = 25, 20_000
# Samples, where the plant is simulated in Python: some twenty seconds of work, and four.
_MOST_IN_SEQUENCE, _MOST_ADDED = 1_000_000, 200_000
_MOST_ROWS = 200_000  # of a trace, beyond which a compiled run is decimated
_FEWEST_ROWS = 40  # of a hold in a decimated run
_MOST_HOLDS = 8  # of one of the spec's scenarios that are looked at, from its end


@dataclass(frozen=True, eq=False)
class Settling:
    """How a hold ended, and the run in which it did."""

    ending: Ending
    trace: Trace
    cut_short: bool = False  # the samples ran out before the loop could come to rest
    released: bool = False  # the inputs were put back at rest, since the limits cannot hold them
    overloaded: bool = False  # the inputs are more than the limits hold, and were kept

    @property
    def at_rest(self) -> bool:
        """Whether the loop came to rest, in a hold that was long enough to show it."""
        return self.ending.at_rest and not self.cut_short

    @property
    def periods(self) -> int:
        """The hold's length."""
        hold = self.ending.hold
        decimation = self.trace.decimation
        return decimation.periods(hold.end) - decimation.periods(hold.start)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One loop on one plant, which can be run from rest any number of times."""

    simulate: Callable[[Stimulus], Trace]
    panel: BenchSignals
    dynamics: Dynamics
    most_compiled: int = 0  # samples in a run, if `simulate` is compiled and so can decimate

    def run_sequence(self, given: Stimulus, nominal: bool) -> tuple[Stimulus, list[Settling]]:
        """The steps with their holds long enough, up to the first that does not come to rest.

        A level that the limits cannot hold is passed over, unless the plant is the nominal one.
        """
        holds = holds_of(given)[1:]
        columns = len(inputs_at(given, 0)) + len(self.panel.signals)
        most = self.most_compiled or min(_MOST_IN_SEQUENCE, MOST_VALUES // columns)
        least = min(self.dynamics.time_constant, most // len(holds))
        lengths = [max(len(hold), least) for hold in holds]
        count = len(holds)
        while True:
            stimulus = self._lengthen_holds(given, lengths[:count])
            found = list(self._until_unsettled(stimulus, nominal))
            if not found or found[-1].at_rest:
                if count == len(holds):
                    return stimulus, found
                count = len(holds)
                continue
            last = found[-1]
            hold = last.ending.hold
            count = [x.end for x in holds_of(stimulus)].index(hold.end)
            left = len(holds) - count + 1
            longer = min(_GROWTH * last.periods, (most - sum(lengths[: count - 1])) // left)
            if longer <= last.periods or self._has_failed(last):
                found[-1] = replace(last, cut_short=self._needs_time(last))
                return first_part(stimulus, hold.end), found
            lengths[count - 1 :] = [longer] * left

    def _lengthen_holds(self, given: Stimulus, lengths: Sequence[int]) -> Stimulus:
        """The first steps of `given`, held for at least so many periods."""
        lead, *holds = holds_of(given)
        stimulus = self._decimated_after(first_part(given, lead.end), sum(lengths))
        for hold, length in zip(holds, lengths, strict=False):
            rows = max(math.ceil(length / stimulus.decimation.factor), _FEWEST_ROWS)
            stimulus = extend_stimulus(stimulus, inputs_at(given, hold.start), rows)
        return stimulus

    def _decimated_after(self, given: Stimulus, periods: int) -> Stimulus:
        """Ready to go on for so many periods."""
        factor = math.ceil(periods / _MOST_ROWS) if self.most_compiled else 1
        return replace(given, decimation=Decimation(given.samples, factor))

    def _until_unsettled(self, stimulus: Stimulus, nominal: bool) -> Iterator[Settling]:
        trace = self.simulate(stimulus)
        for hold in holds_of(stimulus)[1:]:
            levels = self.dynamics.equilibrium(inputs_at(stimulus, hold.start))
            if levels is not None or nominal:
                found = self._settling(trace, hold, levels)
                found = replace(found, cut_short=found.periods < self.dynamics.time_constant)
                yield found
                if not found.at_rest:
                    return

    def follow_holds(self, given: Stimulus, trace: Trace, periodic: bool) -> Iterator[Settling]:
        """The long holds of a scenario whose times are fixed, and its end.

        If it is `periodic` at its end, its last inputs are not what it goes on asking for.
        """
        *earlier, last = holds_of(given, self.dynamics.settling)[-_MOST_HOLDS:]
        for hold in earlier:
            levels = self.dynamics.equilibrium(inputs_at(given, hold.start))
            found = None if levels is None else self._follow(given, trace, hold, levels)
            if found and not found.cut_short:
                yield found
        levels = self.dynamics.equilibrium(inputs_at(given, last.start))
        found = None if levels is None else self._follow(given, trace, last, levels)
        if levels is None or (found and found.cut_short):
            whole = self._settling(trace, Hold(0, given.samples), None)
            if whole.ending.runs_away:
                yield whole
        if levels is None and not periodic:
            yield self._overload(given, last.start)
        if found := (self._release(given) if levels is None else found):
            yield found

    def _follow(
        self, given: Stimulus, trace: Trace, hold: Hold, levels: Mapping[str, float]
    ) -> Settling | None:
        found = self._settling(trace, hold, levels)
        if self.dynamics.unstable or _is_lost(found.ending):
            return found
        if found.at_rest and len(hold) >= min(self.dynamics.settling, given.samples // 10):
            return found
        return self._wait(first_part(given, hold.end), inputs_at(given, hold.start), hold.start)

    def _overload(self, given: Stimulus, start: int) -> Settling:
        """Keeps inputs that the limits cannot hold, until the loop stops or runs away.

        A saturated loop moves at the pace of its plant, which may be far slower than its own.
        """
        for found in self._longer_runs(given, inputs_at(given, start)):
            ending = found.ending
            if ending.runs_away or found.trace.first_trip(self.panel) is not None:
                break
            if ending.has_stopped or (ending.swings and self._has_failed(found)):
                break
        if not ending.runs_away:
            return replace(found, overloaded=True)
        whole = self._settling(found.trace, Hold(start, ending.hold.end), None)
        return replace(whole if whole.ending.runs_away else found, overloaded=True)

    def _release(self, given: Stimulus) -> Settling | None:
        """A scenario may ask for too much, but the loop must come back when it stops asking."""
        resting = np.array(self.panel.resting_inputs)
        if self.dynamics.equilibrium(resting) is None:
            return None
        found = self._wait(given, resting, given.samples)
        return found and replace(found, released=True)

    def _wait(self, given: Stimulus, inputs: Vector, start: int) -> Settling | None:
        """Goes on after `given`, with inputs that have been these since the sample `start`."""
        for found in self._longer_runs(given, inputs):
            if found.trace.first_trip(self.panel) is not None:
                return None
            if found.at_rest:
                return found
            if self._has_failed(found):
                break
        levels = self.dynamics.equilibrium(inputs)
        whole = self._settling(found.trace, Hold(start, found.ending.hold.end), levels)
        return replace(found if whole.at_rest else whole, cut_short=self._needs_time(found))

    def _longer_runs(self, given: Stimulus, inputs: Vector) -> Iterator[Settling]:
        """`given`, and then these inputs for ever longer, until the samples run out."""
        levels = self.dynamics.equilibrium(inputs)
        most = self.most_compiled or _MOST_ADDED
        added = min(self.dynamics.settling, most // _GROWTH**3)
        while added <= most:
            stimulus = self._decimated_after(given, added)
            stimulus = extend_stimulus(
                stimulus, inputs, math.ceil(added / stimulus.decimation.factor)
            )
            hold = Hold(given.samples, stimulus.samples)
            yield self._settling(self.simulate(stimulus), hold, levels)
            added *= _GROWTH

    def _settling(self, trace: Trace, hold: Hold, levels: Mapping[str, float] | None) -> Settling:
        return Settling(ending_of(trace, hold, levels or {}, self.panel, self.dynamics), trace)

    def _has_failed(self, found: Settling) -> bool:
        time_limit = max(_SETTLING_TIMES * self.dynamics.settling, _LEAST_SAMPLES)
        return _is_lost(found.ending) or (
            found.periods >= time_limit and not found.ending.converges
        )

    def _needs_time(self, found: Settling) -> bool:
        too_soon = found.periods < self.dynamics.settling
        return not found.ending.runs_away and (too_soon or found.ending.converges)


def _is_lost(ending: Ending) -> bool:
    return ending.error > _LOST_RANGES * ending.range
