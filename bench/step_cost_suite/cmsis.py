"""Fetches CMSIS-DSP from its Python source package, into a cache outside the tree."""

import hashlib
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from fixloop import ToolError

VERSION = "1.10.3"
_SHA256 = "307d32298faa7c58db912851027fce35f886fec7eb1a27c4b309ce1a97f47519"


def fetch() -> Path:
    """The folder that holds Include/ and Source/."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fixloop"
    folder = cache / f"cmsisdsp-{VERSION}"
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            with tarfile.open(_download(Path(scratch))) as archive:
                archive.extractall(scratch)  # its checksum is known
            Path(scratch, folder.name).rename(folder)
    return folder


def _download(folder: Path) -> Path:
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary", "cmsisdsp"]
    command += ["--dest", str(folder), f"cmsisdsp=={VERSION}"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise ToolError(f"pip could not fetch cmsisdsp:\n{done.stderr[-1000:]}")
    archive = folder / f"cmsisdsp-{VERSION}.tar.gz"
    if hashlib.sha256(archive.read_bytes()).hexdigest() != _SHA256:
        raise ToolError(f"{archive.name} does not have the expected checksum.")
    return archive
