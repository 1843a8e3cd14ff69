"""The compilers, and the targets that run in this process."""

import importlib.util
import os
import shutil
import tempfile

import numpy as np
import pytest

from fixloop import Refusal, ToolError
from fixloop.optimize import silent
from fixloop_hil import toolchain
from fixloop_hil.agreement import Comparison, Effort
from fixloop_hil.core import Core, link_functions
from fixloop_hil.targets.emulator import EmulatorTarget
from fixloop_hil.targets.host import HostTarget, compile_library
from fixloop_hil.targets.interpreter import InterpreterTarget
from support.programs import extreme_inputs, pi, random_program, sources_of
from support.tools import needs_arm, needs_host


def opened(kind, program, sources=None):
    sources = sources or sources_of(program)
    if kind == "host":
        return HostTarget(program, compile_library(program, sources))
    return EmulatorTarget(program, sources, kind)


KINDS = [
    pytest.param("host", marks=needs_host),
    pytest.param("cortex-m0plus", marks=needs_arm),
    pytest.param("cortex-m4", marks=needs_arm),
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_type_of_port_passes_through_the_binding(kind):
    program = random_program(2, statements=20, name="binding")
    inputs = np.array(extreme_inputs(program, 600))
    expected = InterpreterTarget(program).replay(inputs)
    target = opened(kind, program)
    assert (target.replay(inputs) == expected).all()
    target.reset()
    assert [list(target.step(row)) for row in inputs[:50].tolist()] == expected[:50].tolist()


@needs_host
def test_instances_and_builds_of_one_name_stay_apart():
    library = compile_library(pi(), sources_of(pi()))
    busy, idle, other = (
        HostTarget(pi(), library),
        HostTarget(pi(), library),
        opened("host", pi(room=2**30)),
    )
    busy.call("start", [500])
    assert (busy.step([0, 0]), idle.step([0, 0]), other.step([0, 0])) == ((500,), (0,), (0,))


@needs_host
@pytest.mark.parametrize(
    "fault", ["if (in->speed == INT16_MIN) return;", "if (state->integral > 4000000) return;"]
)
def test_extreme_inputs_find_a_fault_that_only_they_reach(fault):
    sources, opening = sources_of(pi()), "speed_outputs_t *out)\n{"
    assert opening in sources["src/speed.c"]
    planted = sources["src/speed.c"].replace(opening, f"{opening} out->torque = 1; {fault}")
    comparison = Comparison(InterpreterTarget(pi()), [])
    assert comparison.of(opened("host", pi()), Effort(), silent).passed
    found = comparison.of(
        opened("host", pi(), sources | {"src/speed.c": planted}), Effort(), silent
    )
    assert "of extreme inputs, torque is 1," in found.difference


@needs_arm
def test_code_that_hangs_or_faults_in_the_emulator_is_stopped():
    code = "void spin(void) { for (;;) {} } void stray(int *p) { *p = 1; }"
    core = Core(link_functions({"f.c": code}, "cortex-m3", ["spin", "stray"]), "cortex-m3")
    with pytest.raises(Refusal, match="had not returned"):
        core.call("spin")
    with pytest.raises(Refusal, match="faulted"):
        core.call("stray", 0x7000_0000)


@needs_arm
def test_the_emulated_m0_lacks_the_m4s_instructions():
    code = "int divide(int a, int b) { return a / b; }"
    image = link_functions({"f.c": code}, "cortex-m4", ["divide"])
    Core(image, "cortex-m4").call("divide", 6, 3)
    with pytest.raises(Refusal, match="faulted"):
        Core(image, "cortex-m0plus").call("divide", 6, 3)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_temporary_folder_with_spaces_and_accents_works(kind, tmp_path, monkeypatch):
    (tmp_path / "Zoë Müller").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", os.fspath(tmp_path / "Zoë Müller"))
    assert opened(kind, pi()).step([256, 0]) == (4800,)


def test_the_path_comes_before_zig_and_a_lack_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: object())
    monkeypatch.setattr(shutil, "which", lambda name: f"/tools/{name}")
    assert toolchain.arm_compiler().name == "arm-none-eabi-gcc"
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert toolchain.arm_compiler().name == toolchain.host_compiler().name == "zig"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for find in (toolchain.arm_compiler, toolchain.host_compiler):
        with pytest.raises(ToolError, match="pip install ziglang"):
            find()


@needs_host
def test_a_compiler_that_fails_is_quoted():
    with pytest.raises(ToolError, match=r"(?s)failed.*no_such_type"):
        toolchain.host_compiler().link({"f.c": "no_such_type x;"}, ["-shared"], "f.so")
