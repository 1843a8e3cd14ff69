"""The wheel carries all that the main job needs."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
SCRIPT = """
from fixloop.files.text import data_folder
from fixloop_cli.main import main
assert "site" in data_folder("templates").parts
main()
"""


def test_an_installed_wheel_builds_an_example(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    tops = {x.name for x in (tmp_path / "site").iterdir() if "dist-info" not in x.name}
    assert tops == {"fixloop", "fixloop_cli", "fixloop_hil"}
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    for words in (["new", "speed-pi"], ["build", "speed-pi.toml"], ["verify", "build/speed"]):
        command = [sys.executable, "-c", SCRIPT, *words]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "build/speed/firmware/startup.c").exists()
