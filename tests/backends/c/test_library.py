"""The output folder as a library. CMake builds it; the other manifests are held to their rules."""

import json
import re
import subprocess

import pytest

from fixloop import api
from support.pages import example
from support.sanitized import STRICT, run
from support.tools import needs

PROJECT = """
cmake_minimum_required(VERSION 3.13)
project(user C CXX)
add_subdirectory("../speed loop é" speed)
add_subdirectory(../drive drive)
foreach(language c cpp)
    add_executable(from_${language} main.${language})
    target_link_libraries(from_${language} PRIVATE
        fixloop::speed fixloop::drive fixloop::speed-selftest fixloop::drive-selftest)
endforeach()
"""
MAIN = """
#include "drive.h"
#include "drive_selftest.h"
#include "speed.h"
#include "speed_selftest.h"

int main(void)
{
    speed_state_t speed;
    drive_state_t drive;
    const speed_inputs_t in = {SPEED_SPEED_REF_COUNTS(100.0), 0};
    speed_outputs_t out;
    drive_init(&drive);
    speed_init(&speed);
    speed_step(&speed, &in, &out);
    return (SPEED_TORQUE_VALUE(out.torque) < 19.9) || speed_selftest() || drive_selftest();
}
"""
ARM = """
set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_C_COMPILER arm-none-eabi-gcc)
set(CMAKE_CXX_COMPILER arm-none-eabi-g++)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_C_FLAGS_INIT "-mcpu=cortex-m4 -mthumb -ffreestanding")
set(CMAKE_CXX_FLAGS_INIT "${CMAKE_C_FLAGS_INIT} -fno-exceptions")
set(CMAKE_EXE_LINKER_FLAGS_INIT "-nostdlib -Wl,-e,main")
set(CMAKE_C_STANDARD_LIBRARIES -lgcc)
set(CMAKE_CXX_STANDARD_LIBRARIES -lgcc)
"""
# Stand-ins for the three commands of Zephyr that the module uses.
ZEPHYR = """
macro(zephyr_library_named name)
    message("library ${name}")
endmacro()
macro(zephyr_library_sources path)
    message("source ${path}")
endmacro()
macro(zephyr_include_directories path)
    message("include ${path}")
endmacro()
include(zephyr/CMakeLists.txt)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The speed loop's, beside a drive's and a project that uses both."""
    root = tmp_path_factory.mktemp("library")
    example("speed-pi").write(root / "speed loop é")
    example("induction-drive").write(root / "drive")
    (root / "user").mkdir()
    project = {"CMakeLists.txt": PROJECT, "main.c": MAIN, "main.cpp": MAIN, "arm.cmake": ARM}
    for name, text in project.items():
        (root / "user" / name).write_text(text, encoding="utf-8")
    return root / "speed loop é"


def cmake(source, binary, *options):
    run(["cmake", "-S", source, "-B", binary, *options], source)
    run(["cmake", "--build", binary], source)


@needs("cmake", "make", "gcc", "g++")
def test_two_controllers_link_into_one_project_from_c_and_cpp(folder, tmp_path):
    flags = " ".join(STRICT)
    cmake(
        folder.parent / "user", tmp_path, f"-DCMAKE_C_FLAGS={flags}", f"-DCMAKE_CXX_FLAGS={flags}"
    )
    for program in ("from_c", "from_cpp"):
        run([tmp_path / program], tmp_path)


@needs("cmake", "make", "arm-none-eabi-gcc", "arm-none-eabi-g++")
def test_the_same_project_links_for_arm_with_no_c_library(folder, tmp_path):
    cmake(folder.parent / "user", tmp_path, "-DCMAKE_TOOLCHAIN_FILE=arm.cmake")
    for program in ("from_c", "from_cpp"):
        symbols = run(["arm-none-eabi-nm", program], tmp_path).split()
        assert {"speed_step", "drive_step", "drive_selftest"} <= set(symbols)
        assert "startup_reset" not in symbols


@needs("cmake", "make", "gcc")
def test_alone_it_builds_and_runs_its_self_test(folder, tmp_path):
    cmake(folder, tmp_path)
    assert "100% tests passed, 0 tests failed out of 1" in run(["ctest"], tmp_path)
    assert api.verify(folder)


@needs("cmake")
def test_cmake_does_not_overwrite_the_firmwares_makefile(tmp_path):
    example("speed-pi").write(tmp_path)
    (tmp_path / "Makefile").write_text("all:\n")
    done = subprocess.run(["cmake", "."], cwd=tmp_path, capture_output=True, text=True)
    assert "-B build" in done.stderr and (tmp_path / "Makefile").read_text() == "all:\n"


def test_arduino_and_platformio_compile_the_controller_alone(folder):
    lines = (folder / "library.properties").read_text().splitlines()
    arduino = dict(line.split("=", 1) for line in lines)
    required = {"name", "version", "author", "maintainer", "sentence", "paragraph", "url"}
    assert arduino.keys() == required | {"category", "architectures", "includes"}
    assert re.fullmatch(r"[A-Za-z0-9][\w .-]{0,62}", arduino["name"])
    assert re.fullmatch(r"\d+\.\d+\.\d+", arduino["version"])
    platformio = json.loads((folder / "library.json").read_text())
    assert (platformio["name"], platformio["version"]) == (arduino["name"], arduino["version"])
    # Both compile all that is under src/, and nothing else.
    assert platformio["build"]["srcDir"] == "src"
    compiled = {x.name for x in (folder / "src").rglob("*")}
    assert compiled == {"speed.c", arduino["includes"]} == {"speed.c", platformio["headers"]}


@needs("gcc", "g++")
def test_the_sketch_passes_with_a_stand_in_for_arduinos_core(folder, tmp_path):
    (tmp_path / "main.cpp").write_text(
        "#include <iostream>\n"
        "struct Port { void begin(long) {} void print(auto x) { std::cout << x; }"
        " void println(auto x) { print(x); } } Serial;\n"
        'void delay(int) {}\n#include "selftest.ino"\nint main() { setup(); loop(); }\n'
    )
    sketch = folder / "examples/selftest"
    includes = ["-I", folder / "src", "-I", sketch]
    run(["gcc", "-c", *includes, folder / "src/speed.c", *sketch.glob("*.c")], tmp_path)
    run(["g++", "-std=c++20", *includes, "main.cpp", *tmp_path.glob("*.o")], tmp_path)
    assert run([tmp_path / "a.out"], tmp_path) == "speed: pass"


@needs("cmake")
def test_the_zephyr_module_names_the_controller_alone(folder, tmp_path):
    module = dict(re.findall(r"(\w+): (\S+)", (folder / "zephyr/module.yml").read_text()))
    assert (folder / module["cmake"] / "CMakeLists.txt").is_file()
    options = re.findall(r"^config (\w+)$", (folder / module["kconfig"]).read_text(), re.M)
    (tmp_path / "zephyr.cmake").write_text(ZEPHYR)

    def sources(chosen):
        command = ["cmake", *(f"-DCONFIG_{x}=y" for x in chosen), "-P", tmp_path / "zephyr.cmake"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
        paths = [folder / x for x in re.findall("^(?:source|include) (.*)$", said, re.M)]
        assert all(x.exists() for x in paths)
        return [x.name for x in paths if x.is_file()]

    assert sources([]) == []
    assert sources(options[:1]) == ["speed.c"]
    assert sources(options) == ["speed.c", "speed_selftest.c"]


@needs("cc")
def test_the_readmes_code_compiles_and_its_command_passes(tmp_path):
    example("given-adjustable-pi").write(tmp_path)
    readme = (tmp_path / "README.md").read_text(encoding="utf-8")
    code = dict(re.findall(r"```(\w+)\n(.*?)```", readme, re.S))
    run(["cc", "-std=c99", *STRICT, "-Isrc", "-xc", "-fsyntax-only", "-"], tmp_path, code["c"])
    assert run(["sh", "-c", code["sh"]], tmp_path) == "pass\n"
    assert "set_gains" in readme and "`in.current_ref`" in readme
