"""Runs one case: every contender in its closed loop, then in every setting."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fixloop.ir.passes import state_bytes
from fixloop.ir.structure import TYPE_RANGE
from fixloop_hil.cost.paths import Count, longest_path
from fixloop_hil.cost.step import MeteredStep
from fixloop_hil.image import Image
from step_cost_suite.cases import OURS, Case
from step_cost_suite.loops import HOLD
from step_cost_suite.peers import FLOAT, Contender
from step_cost_suite.toolchain import FPUS, Builder, Setting

_EVERY = 20  # one sample in so many of the closed loop is replayed in each setting
_EXTREMES = 150


@dataclass(frozen=True)
class Accuracy:
    """The gap to the same loop in doubles, in counts of the measurement where it is largest."""

    peak: float
    settled: float  # over the last tenth of each hold


@dataclass(frozen=True)
class Row:
    contender: str
    setting: Setting
    longest: Count
    usual: Count
    flash_bytes: int
    ram_bytes: int  # the state and the stack
    accuracy: Accuracy | None

    @property
    def is_cmsis(self) -> bool:
        return not self.contender.startswith((OURS, FLOAT))


def measure(case: Case, builder: Builder, settings: Sequence[Setting]) -> Iterator[Row]:
    for contender in (case.ours, *case.peers):
        accuracy, samples = _closed_loop(
            case, _image(case, contender, builder, Setting("cortex-m4"))
        )
        for setting in settings:
            variants = {contender.label: setting}
            if contender.label == FLOAT and setting.cpu in FPUS:
                variants[f"{FLOAT}, FPU"] = setting.with_hard_float()
            for label, variant in variants.items():
                image = _image(case, contender, builder, variant)
                yield Row(label, setting, *_cost(case, label, image, setting, samples), accuracy)


def _image(case: Case, contender: Contender, builder: Builder, setting: Setting) -> Image:
    return builder.image(case.program.name, contender.sources, contender.parts, setting)


def _closed_loop(case: Case, image: Image) -> tuple[Accuracy | None, list[Sequence[int]]]:
    """The accuracy, and the inputs that the controller met."""
    samples: list[Sequence[int]] = []
    if case.loop is None:
        return None, [case.usual] * HOLD
    running = MeteredStep(case.program, image, "cortex-m4")

    def step(counts: Sequence[int]) -> list[int]:
        samples.append(counts)
        return running.step(counts)

    gaps = abs(case.loop.run(step, round) - case.loop.run(case.loop.ideal(), float)).max(axis=1)
    settled = gaps.reshape(-1, HOLD)[:, -HOLD // 10 :]
    return Accuracy(float(gaps.max()), float(settled.max())), samples


def _cost(
    case: Case, label: str, image: Image, setting: Setting, samples: Sequence[Sequence[int]]
) -> tuple[Count, Count, int, int]:
    """fixloop is charged the longest path that its code has; a peer, the longest seen taken."""
    program = case.program
    running = MeteredStep(program, image, setting.cpu)
    for counts in samples[::_EVERY]:
        running.step(counts)
    usual = running.median()
    rng, rooms = random.Random(0), [TYPE_RANGE[port.ctype] for port in program.step.inputs]
    for _ in range(_EXTREMES):
        running.step([rng.choice([*room, rng.randint(*room)]) for room in rooms])
    if label == OURS:
        longest = longest_path(image, f"{program.name}_step", setting.cpu)
        assert longest, "generated code has no loop"
        return longest, usual, image.flash_bytes, state_bytes(program) + running.stack_bytes()
    state = image.symbols["state_size"].size  # an array as long as the state, which is in the image
    longest = Count(*map(max, zip(*running.seen, strict=True)))
    return longest, usual, image.flash_bytes - state, state + running.stack_bytes()
