"""compose.yaml on real containers, with no Docker engine and no image registry.

The base image is a minimal Debian with Python and a folder of wheels, so the build needs no network.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from support.repository import ROOT, call

BASE = "localhost/fedlsq-test-base"
_SUITE, _PYTHON = "bookworm", "3.11"
_TOOLS = ("podman", "runc", "catatonit", "debootstrap", "iptables", "uv")
_LIMITS = ["nofile=1024:1024", "nproc=1024:1024"]


class Podman:
    """podman with its images, volumes and networks in `scratch`, apart from any others on the machine."""

    def __init__(self, scratch):
        missing = [tool for tool in _TOOLS if not shutil.which(tool)]
        assert not missing, f"the container test needs {', '.join(missing)}: .ci/run shows what to install"
        assert os.geteuid() == 0, "the container test needs root"
        self._scratch = scratch
        (scratch / "networks").mkdir(parents=True, exist_ok=True)
        (scratch / "containers.conf").write_text(
            f"[containers]\ndefault_ulimits = {json.dumps(_LIMITS)}\n"
            '[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\n'
            f'[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "{scratch}/networks"\n'
        )
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("FEDLSQ_")}
        self.environment = inherited | {
            "CONTAINERS_STORAGE_CONF": str(scratch / "storage.conf"),
            "CONTAINERS_CONF": str(scratch / "containers.conf"),
        }
        # vfs works on any file system, but copies the whole image for each container.
        for driver in ("overlay", "vfs"):
            own = scratch / driver
            (scratch / "storage.conf").write_text(
                f'[storage]\ndriver = "{driver}"\ngraphroot = "{own}/graph"\nrunroot = "{own}/run"\n'
            )
            probe = subprocess.run(
                ["podman", "images"], env=self.environment, capture_output=True, check=False
            )
            if probe.returncode == 0:
                break

    def __call__(self, *args):
        return call("podman", *args, env=self.environment)

    def inspect(self, container):
        return json.loads(self("container", "inspect", container))[0]

    def logs(self, container):
        return call("podman", "logs", container, env=self.environment, stderr=subprocess.STDOUT)

    def compose(self, clone, *args, **variables):
        command = [sys.executable, "-m", "podman_compose", "--in-pod", "false"]
        return call(*command, *args, cwd=clone, env=self.environment | variables)

    def build(self, clone):
        self._import_base()
        options = ["--pull-never", "--network=none", "--layers=false", *(f"--ulimit={x}" for x in _LIMITS)]
        self.compose(clone, f"--podman-build-args={' '.join(options)}", "build", f"--build-arg=BASE={BASE}")

    def _import_base(self):
        root, archive = self._scratch / "debian", self._scratch / "debian.tar"
        if not (root / "venv").exists():
            call("debootstrap", "--variant=minbase", "--include=python3,python3-venv", _SUITE, root)
            call("chroot", root, "/usr/bin/python3", "-m", "venv", "/venv")
        _download_wheels(root / "wheels")
        unneeded = ["--exclude=./var/cache/apt", "--exclude=./var/lib/apt", "--exclude=./usr/share/locale"]
        call("tar", "-C", root, *unneeded, "-cf", archive, ".")
        variables = ["PATH=/venv/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"]
        self("import", *(f"--change=ENV {variable}" for variable in variables), archive, BASE)
        archive.unlink()


def locked_versions():
    """The version of each run-time dependency that the lock file gives the base image's Python."""
    export = ["export", "--frozen", "--no-default-groups", "--no-emit-project", "--no-hashes"]
    select = ["pip", "compile", "-", "--no-config", "--no-deps", "--no-header", "--no-annotate"]
    pins = call("uv", *select, "--python-version", _PYTHON, input=call("uv", *export, cwd=ROOT))
    return dict(pin.split("==") for pin in pins.split())


def _download_wheels(folder):
    tools = [word.strip('"') for word in Path(ROOT, "Dockerfile").read_text().split() if "uv~=" in word]
    pins = [f"{name}=={version}" for name, version in locked_versions().items()]
    download = ["pip", "download", "--no-deps", "--only-binary=:all:", "--python-version", _PYTHON]
    call("uv", "tool", "run", *download, "--dest", folder, "setuptools", *tools, *pins)
