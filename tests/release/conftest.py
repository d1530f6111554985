import shutil

import pytest

from support.repository import ROOT, call

RELEASE = "5e45cad"


@pytest.fixture(scope="session")
def released_python(tmp_path_factory):
    """An interpreter with the release, built from git's history with the dependencies that it locked."""
    if shutil.which("uv") is None:
        pytest.fail("building the release needs uv on PATH")
    folder = tmp_path_factory.mktemp("release")
    call("git", "archive", "--output", folder / "source.tar", RELEASE, cwd=ROOT)
    call("tar", "-xf", "source.tar", cwd=folder)
    call("uv", "sync", "--frozen", "--no-dev", "--extra", "plot", "--no-editable", cwd=folder)
    python = folder / ".venv/bin/python"
    # No later release has this module, so the tests cannot be talking to today's code.
    call(python, "-c", "import fedlsq.services.hub", cwd=folder.parent)
    return python
