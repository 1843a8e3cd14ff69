"""Checks that every target gives the same bits, in the loop and on extreme inputs."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.ir import Port, Program
from fixloop.ir.structure import TYPE_RANGE
from fixloop_hil.scenarios.trial import SAMPLES_A_REPORT, Recording, close_loop
from fixloop_hil.targets.base import Counts, Target

_EPISODES = 4  # runs from reset on extreme inputs; with four, each way of scaling the noise occurs
_HOLDS = (1, 1, 2, 3, 10, 30, 400)  # samples; the longest winds integrators up to their limits
# Of each episode, with random inputs and with a new extreme in every sample. They are few, since a
# serial line must carry them too.
_NOISY_SAMPLES, _SWITCHING_SAMPLES = 300, 50


@dataclass(frozen=True)
class Effort:
    """How many of the scenarios' samples a target is to take, by their cost on it."""

    in_loop: int = 0  # it closes the loop itself in the scenarios that fit, the shortest at least
    replayed: float = math.inf  # elsewhere it gets the recorded inputs


@dataclass(frozen=True)
class Agreement:
    """The samples on which a target was compared, and the first difference, if there is one."""

    target: str
    in_loop: int
    replayed: int
    extreme: int
    difference: str = ""
    repeats: int = 0  # requests that a serial line had to carry again

    @property
    def passed(self) -> bool:
        """Whether every output had the same bits."""
        return not self.difference


class Comparison:
    """The bits that one target gave, to hold others against.

    A bench is deterministic, so a target that gives the recorded outputs for the recorded inputs
    would have closed the very same loop.
    """

    def __init__(self, leader: Target, recordings: Iterable[Recording]) -> None:
        self._leader = leader.name
        self._recordings = sorted(recordings, key=lambda recording: len(recording.inputs))
        self._extremes = _on_extremes(leader)

    def of_leader(self) -> Agreement:
        """The numbers of samples that the first target ran."""
        samples = sum(len(recording.inputs) for recording in self._recordings)
        return Agreement(self._leader, samples, 0, len(self._extremes))

    def of(self, target: Target, effort: Effort, report: Callable[[str], None]) -> Agreement:
        """Runs another target on as many samples as `effort` allows, and compares its outputs."""
        in_loop = replayed = 0
        differences = []
        for place, each in enumerate(self._recordings):
            if effort.in_loop and (not in_loop or in_loop + len(each.inputs) <= effort.in_loop):
                got = close_loop(each.name, each.bench, each.stimulus, target, report)[1].outputs
                expected = each.outputs
                in_loop += len(got)
            else:
                share = (effort.replayed - replayed) / (len(self._recordings) - place)
                samples = int(min(len(each.inputs), share))
                got = _replay(target, each, samples, report)
                expected = each.outputs[:samples]
                replayed += samples
            differences.append(self._difference(target.program, got, expected, repr(each.name)))
        report(f"extreme inputs on the {target.name}")
        got = _on_extremes(target)
        differences.append(self._difference(target.program, got, self._extremes, "extreme inputs"))
        first = next(filter(None, differences), "")
        return Agreement(target.name, in_loop, replayed, len(self._extremes), first, target.repeats)

    def _difference(self, program: Program, got: Counts, expected: Counts, where: str) -> str:
        common = min(len(got), len(expected))
        if len(unequal := np.argwhere(got[:common] != expected[:common])):
            sample, port = unequal[0]
            return (
                f"at sample {sample} of {where}, {program.step.outputs[port].name} is "
                f"{got[sample, port]}, and {expected[sample, port]} on the {self._leader}"
            )
        return "" if len(got) == len(expected) else f"{where} ended at another sample"


def _replay(target: Target, each: Recording, samples: int, report: Callable[[str], None]) -> Counts:
    target.reset()
    outputs = np.empty_like(each.outputs[:samples])
    for first in range(0, samples, SAMPLES_A_REPORT):
        report(f"{each.name} on the {target.name}: {first / samples:.0%}")
        part = slice(first, min(first + SAMPLES_A_REPORT, samples))
        outputs[part] = target.replay(each.inputs[part])
    return outputs


def _on_extremes(target: Target) -> Counts:
    """The outputs for seeded inputs of every size. After the first episode, the other routines
    set the state from such inputs too.
    """
    generator = np.random.default_rng(0)
    program = target.program
    outputs = []
    for episode in range(_EPISODES):
        target.reset()
        if episode:
            for routine in program.others:
                target.call(routine.name, _extreme_counts(generator, routine.inputs, 1)[0].tolist())
        ports = program.step.inputs
        held = np.repeat(
            _extreme_counts(generator, ports, len(_HOLDS)), generator.permutation(_HOLDS), 0
        )
        sizes = generator.integers(0, 16, (_NOISY_SAMPLES, 1))
        noisy = _uniform_counts(generator, ports, _NOISY_SAMPLES) >> (sizes * (episode % 3))
        switching = _extreme_counts(generator, ports, _SWITCHING_SAMPLES)
        outputs.append(target.replay(np.vstack([noisy, held, switching])))
    return np.vstack(outputs)


def _uniform_counts(generator: np.random.Generator, ports: Sequence[Port], rows: int) -> Counts:
    low, high = ([TYPE_RANGE[port.ctype][end] for port in ports] for end in (0, 1))
    return generator.integers(low, high, (rows, len(ports)), np.int64, endpoint=True)


def _extreme_counts(generator: np.random.Generator, ports: Sequence[Port], rows: int) -> Counts:
    """Rows in which each port is at an end of its type, or half as often at 0 or 1."""
    choices = np.array([[*TYPE_RANGE[port.ctype]] * 2 + [0, 1] for port in ports], np.int64)
    picks = generator.integers(0, 6, (rows, len(ports)))
    return choices.reshape(-1, 6)[np.arange(len(ports)), picks]
