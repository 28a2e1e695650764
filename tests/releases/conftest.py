import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

# The commit of each release.
RELEASES = {"0.1.0": "0255fd3"}


@pytest.fixture(scope="session", params=RELEASES)
def run_in_release(request, tmp_path_factory):
    """Runs a script of this folder with an earlier release, taken from git, as ``pyhetint``."""
    here, folder = Path(__file__).parent, tmp_path_factory.mktemp("release")
    command = ["git", "-C", here.parents[1], "archive", RELEASES[request.param], "pyhetint"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        if os.environ.get("CI"):
            raise
        pytest.skip(f"git does not have release {request.param}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)

    def run(script, *arguments):
        settings = {**os.environ, "PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, here / script, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, env=settings, cwd=folder)
        assert done.returncode == 0, done.stderr
        assert done.stdout.split() == [request.param]

    return run
