"""Marks that skip a test, with the reason, where a tool that it needs is absent."""

import shutil

import pytest

from fixloop import ToolError
from fixloop_hil.toolchain import arm_compiler, host_compiler


def needs(*tools):
    missing = [tool for tool in tools if shutil.which(tool) is None]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def _lacks(find):
    try:
        find()
    except ToolError:
        return True
    return False


needs_host = pytest.mark.skipif(_lacks(host_compiler), reason="needs a C compiler")
needs_arm = pytest.mark.skipif(_lacks(arm_compiler), reason="needs an Arm compiler")
needs_qemu = pytest.mark.skipif(
    _lacks(arm_compiler) or not shutil.which("qemu-system-arm"),
    reason="needs an Arm compiler and qemu-system-arm",
)
