"""The public names of the package: lazy, and never hidden by a module of the same name."""

import subprocess
import sys

import pytest

import fixloop
from fixloop import api


def run(program):
    subprocess.run([sys.executable, "-c", program], check=True)


def test_importing_the_functions_loads_no_numerics():
    run(
        "import sys; from fixloop import Refusal, analyze, build, design, run, verify\n"
        "assert not {'numpy', 'pydantic', 'jinja2'} & set(sys.modules)"
    )


@pytest.mark.parametrize("before", ["", "from fixloop import build, design, verify"])
def test_functions_and_modules_of_one_name_both_work_in_any_order(before):
    run(
        f"{before}\n"
        "import fixloop.build, fixloop.verify, fixloop.design.polynomial.h2 as h2\n"
        "from fixloop import api, build, design, verify\n"
        "assert (build, design, verify) == (api.build, api.design, api.verify)\n"
        "assert fixloop.design.polynomial.h2.h2_optimal is h2.h2_optimal\n"
        "assert fixloop.build.Build is fixloop.Build"
    )


def test_every_public_name_is_listed_and_documented():
    for name in fixloop.__all__:
        assert name in dir(fixloop) and getattr(fixloop, name) is getattr(api, name)
        assert getattr(fixloop, name).__doc__
    assert not hasattr(fixloop, "nothing")
