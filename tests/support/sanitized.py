"""Runs generated C on this machine, with every warning an error and under UBSan."""

import subprocess

from fixloop.backends.c.render import render

STRICT = ["-O2", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-pedantic", "-Werror"]
_SANITIZE = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]


def write_sources(folder, *programs, banner=("A test.",)):
    for program in programs:
        _write(folder, render(program, banner))


def _write(folder, sources):
    for path, text in sources.items():
        (folder / path.removeprefix("src/")).write_text(text)


def run(command, folder, text=""):
    done = subprocess.run(command, cwd=folder, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return done.stdout


def run_sanitized(program, rows, folder, flags=(), sources=None):
    """The outputs of one step for each row of inputs. `sources` stand in for the program's own."""
    name, step = program.name, program.step
    reads = "".join(
        f'if (scanf("%lld", &count) != 1) return 0; in.{x.name} = ({x.ctype})count;'
        for x in step.inputs
    )
    writes = "".join(f'printf("%lld ", (long long)out.{x.name});' for x in step.outputs)
    _write(folder, sources or render(program, ["A test."]))
    (folder / "main.c").write_text(
        f'#include <stdio.h>\n#include "{name}.h"\n'
        f"int main(void) {{ {name}_state_t state; {name}_inputs_t in; {name}_outputs_t out;"
        f"long long count; {name}_init(&state);"
        f'for (;;) {{ {reads} {name}_step(&state, &in, &out); {writes} puts(""); }} }}\n'
    )
    run(["gcc", "-std=c99", *STRICT, *_SANITIZE, *flags, "main.c", f"{name}.c"], folder)
    printed = run([folder / "a.out"], folder, "\n".join(" ".join(map(str, row)) for row in rows))
    return [[int(count) for count in line.split()] for line in printed.splitlines()]
