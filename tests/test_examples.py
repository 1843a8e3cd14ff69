"""Every example certifies, and its folder verifies."""

import pytest

from fixloop import api
from fixloop.spec.drive import is_drive
from fixloop_cli.commands.new import JOBS
from support.specs import EXAMPLES, table

BUILDS = sorted(x.name for x in EXAMPLES.glob("*.toml") if not x.name.startswith("analyze-"))


@pytest.mark.parametrize("name", BUILDS)
def test_example_builds_and_verifies(name, tmp_path):
    path = EXAMPLES / name
    build = api.build_drive(path) if is_drive(table(path)) else api.build(path)
    build.write(tmp_path)
    assert not (path.stem in JOBS and build.warnings)
    asked = table(path).get("controller", {}).get("delta", 0)
    assert min(certificate.delta for certificate in api.verify(tmp_path)) >= asked
