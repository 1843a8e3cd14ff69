"""The timer's period on any clock, read from the registers that the compiled port writes."""

from dataclasses import replace
from fractions import Fraction

import pytest
from unicorn import UC_HOOK_MEM_WRITE

from fixloop import ToolError
from fixloop_hil.core import Core, link_functions
from support.boards import folder_of
from support.programs import pi
from support.tools import needs_arm

pytestmark = needs_arm

# The register that holds the counts, and what the timer adds to it.
TIMERS = {"mps2": (0xE000E014, 1), "mps2-an505": (0xE000E014, 1), "microbit": (0x40008540, 0)}
START = """
#include "port.h"
void control_tick(void) {}
void start(void)
{
    port_run_timer(BINDING_TICK_NS);
    REGISTER(0x40000000u) = BINDING_TICKS_A_SAMPLE; /* for the test to read */
}
"""
# A port that knows only what the first release's port.h offered.
OWN_PORT = """
#include "cortex.h"
#include "port.h"
void port_run_timer(uint32_t period_ns) { systick_run(period_ns / 125u); }
"""


def counts_a_sample(board, hz, period, *flags, port=None):
    folder = folder_of(replace(pi(), period=float(period)))
    files = {path.replace(".c", ".inc"): text for path, text in folder.items()}  # not to compile
    files = {path: text.replace('board.c"', 'board.inc"') for path, text in files.items()}
    files["start.c"] = (port or f'#include "boards/{board}/board.inc"') + START
    flags = ["-Ifirmware", "-Wall", "-Werror", f"-DCLOCK_HZ={hz}u", *flags]
    core, written = Core(link_functions(files, "cortex-m3", ["start"], flags), "cortex-m3"), {}
    for base in (0x4000_0000, 0xE000_0000):
        core.uc.mem_map(base, 0x1_0000)
    core.uc.hook_add(UC_HOOK_MEM_WRITE, lambda _, __, at, size, x, ___: written.update({at: x}))
    core.call("start")
    register, more = TIMERS[board]
    assert board == "microbit" or written[register] < 2**24
    return (written[register] + more) * written[0x4000_0000]


@pytest.mark.parametrize(
    ("board", "hz", "period"),
    [
        ("mps2", 168_000_000, Fraction(1, 2000)),
        ("mps2", 72_000_000, Fraction(1, 30_000)),  # no whole number of nanoseconds
        ("mps2", 1_200_000_000, Fraction(1, 1_200_000)),  # a cycle is less than one
        ("mps2", 480_000_000, Fraction(1, 3)),  # too long for SysTick
        ("mps2", 25_000_000, Fraction(1, 20)),
        ("mps2", 170_000_000, Fraction(3600)),
        ("mps2-an505", 150_000_000, Fraction(7, 10_000)),
        ("microbit", 16_000_000, Fraction(73, 10)),
        ("microbit", 32_768, Fraction(1, 4096)),
    ],
)
def test_a_period_that_the_clock_can_give_is_exact(board, hz, period):
    assert counts_a_sample(board, hz, period, "-DPORT_PERIOD_TOLERANCE_PPM=0") == hz * period


@pytest.mark.parametrize(
    ("board", "hz", "rate", "ppm"),
    [("mps2", 25_000_000, 70_000, 400), ("microbit", 16_000_000, 24_000, 500)],  # short, and long
)
def test_the_tolerance_is_held_to_the_last_part_in_a_million(board, hz, rate, ppm):
    period, counts = Fraction(1, rate), round(hz / rate)
    assert abs(Fraction(counts * rate, hz) - 1) == Fraction(ppm, 10**6)
    assert counts_a_sample(board, hz, period, f"-DPORT_PERIOD_TOLERANCE_PPM={ppm}") == counts
    with pytest.raises(ToolError, match=f"cannot give the certified period within {ppm - 1} ppm"):
        counts_a_sample(board, hz, period, f"-DPORT_PERIOD_TOLERANCE_PPM={ppm - 1}")


@pytest.mark.parametrize(("hz", "rate"), [(8_000_000, 30_000), (1000, 1000), (1000, 5000)])
def test_a_clock_that_is_too_coarse_does_not_compile(hz, rate):
    with pytest.raises(ToolError, match="cannot give the certified period within 1000 ppm"):
        counts_a_sample("mps2", hz, Fraction(1, rate))


def test_a_tick_that_overflows_the_timer_does_not_compile_until_it_is_split():
    with pytest.raises(ToolError, match="too long for the timer"):
        counts_a_sample("mps2", 10**9, 0.02)
    assert counts_a_sample("mps2", 10**9, 0.02, "-DBINDING_TICKS_A_SAMPLE=2") == 20_000_000


@pytest.mark.parametrize("flags", [[], ["-DBINDING_TICKS_A_SAMPLE=10"]])
def test_a_port_that_takes_the_tick_in_nanoseconds_keeps_the_period(flags):
    assert counts_a_sample("mps2", 8_000_000, 0.05, *flags, port=OWN_PORT) == 400_000
