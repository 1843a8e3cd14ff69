"""Guards the benchmark's instruction counts, without CMSIS-DSP."""

import pytest

from fixloop.ir.passes import estimate
from fixloop_hil.cost.paths import longest_path
from fixloop_hil.cost.step import link_step
from step_cost_suite.cases import CASES, built
from support.programs import pi
from support.tools import needs

CPUS = ("cortex-m0plus", "cortex-m3", "cortex-m4")
# The most instructions on the longest path, with gcc -O2. Each meets its goal in bench/.
CEILINGS = {
    "pi16": (29, 19, 18),
    "pi32": (92, 26, 19),
    "gain": (70, 37, 28),
    "order7": (240, 136, 122),
    "current": (175, 68, 67),
    "drive": (620, 325, 300),
}


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("cpu", CPUS)
@pytest.mark.parametrize("name", CASES)
def test_the_longest_path_and_its_estimate(name, cpu):
    program = built(name).program
    image = link_step(program, built(name).ours.sources, cpu)
    longest = longest_path(image, f"{program.name}_step", cpu)
    assert longest.instructions <= CEILINGS[name][CPUS.index(cpu)]
    assert image.flash_bytes <= 4096
    assert not [symbol for symbol in image.symbols if symbol.startswith("__aeabi")]
    assert 0.9 <= estimate(program, cpu).instructions / longest.instructions <= 1.6
    assert 0.9 <= estimate(program, cpu).cycles / longest.cycles <= 2.0


def test_the_share_of_the_period_needs_a_clock():
    cost = estimate(pi(), "cortex-m4", 8e6)
    assert cost.share_of_period == pytest.approx(cost.cycles / 4000)
    assert estimate(pi(), "cortex-m4").share_of_period is None
