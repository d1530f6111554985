"""compose.yaml, run by podman-compose on real containers."""

import json
import os
import re
import shlex
import signal
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support.podman import Podman, locked_versions
from support.problems import distance, pooled
from support.processes import free_address
from support.regression import pooled as pooled_fit
from support.repository import ROOT, copy_work_tree

pytestmark = [pytest.mark.container, pytest.mark.timeout(1800)]

AGENTS = ("north", "south", "east")
# The clone belongs to an ordinary user, who is not the one in the image.
OWNER = 1234
PATIENCE = 300


def until(condition, describe=lambda: ""):
    """The first true value of `condition`. Containers offer nothing to wait on but their state."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, describe()
        time.sleep(0.2)
    return value


class Stack:
    def __init__(self, podman, clone):
        self.podman, self.clone = podman, clone
        self.port = free_address().rpartition(":")[2]

    def compose(self, *args, **variables):
        return self.podman.compose(
            self.clone, *args, MONITOR_PORT=self.port, STUDY_PORT=self.port, **variables
        )

    def inspect(self, service):
        return self.podman.inspect(f"fedlsq_{service}_1")

    def logs(self, service):
        return self.podman.logs(f"fedlsq_{service}_1")

    def site(self, service):
        """The host's folder that the service sees as /site."""
        (mount,) = [mount for mount in self.inspect(service)["Mounts"] if mount["Destination"] == "/site"]
        return Path(mount["Source"])

    def page(self, path="/"):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=5) as response:
            return response.read().decode()
        return ""

    def wait_for_line(self, service, pattern):
        until(lambda: re.search(pattern, self.logs(service)), lambda: self.logs(service)[-3000:])

    def result(self):
        until(lambda: self.inspect("server")["State"]["Status"] == "exited", lambda: self.logs("server"))
        for service in ("server", *AGENTS):
            state = self.inspect(service)["State"]
            assert (state["Status"], state["ExitCode"]) == ("exited", 0), self.logs(service)
        return json.loads((self.clone / "results/result.json").read_text())

    def pooled_solution(self):
        shards = [dict(np.load(self.site(agent) / "shard.npz")) for agent in AGENTS]
        return pooled([(shard["A"], shard["b"]) for shard in shards])


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    # A folder that is kept between runs saves making the base image's files again.
    kept = os.environ.get("FEDLSQ_PODMAN_SCRATCH")
    podman = Podman(Path(kept).resolve() if kept else tmp_path_factory.mktemp("podman"))
    clone = copy_work_tree(tmp_path_factory.mktemp("clone"))
    os.chown(clone / "compose.yaml", OWNER, OWNER)
    podman.build(clone)
    yield Stack(podman, clone)
    podman("rmi", "--all", "--force")


@pytest.fixture
def stack(built):
    yield built
    built.compose("--profile", "study", "down", "--volumes")
    (built.clone / "results/result.json").unlink(missing_ok=True)


def test_the_image_has_the_locked_versions(built):
    command = ["run", "--rm", "--network=none", "--entrypoint=pip", "localhost/fedlsq", "freeze"]
    lines = built.podman(*command).lower().replace("_", "-").splitlines()
    assert dict(line.split("==") for line in lines if not line.startswith("fedlsq")) == locked_versions()


def test_up_solves_and_leaves_the_result_and_does_so_again(stack):
    stack.compose("up", "--detach")
    first = stack.result()
    assert (first["converged"], first["method"]) == (True, "ipg-factored")
    assert sorted(first["agents"]) == sorted(AGENTS)
    assert distance(first["x"], stack.pooled_solution()) < 1e-12

    # Whoever owns a folder can delete what is in it.
    folder = stack.clone / "results"
    assert (folder.stat().st_uid, folder.stat().st_mode & 0o702) == (OWNER, 0o700)
    assert (folder / "result.json").stat().st_mode & 0o004

    stack.wait_for_line("monitor", "ipg-factored converged")
    assert "fedlsq" in stack.page()
    assert "fedlsq_" in stack.page("/metrics")
    published = stack.inspect("monitor")["HostConfig"]["PortBindings"]
    assert published == {"8080/tcp": [{"HostIp": "127.0.0.1", "HostPort": stack.port}]}
    check_that_each_service_sees_only_its_own(stack)

    key = (stack.site("north") / "secret.key").read_bytes()
    (folder / "result.json").unlink()
    stack.compose("stop")
    stack.compose("up", "--detach")
    assert stack.result()["x"] == first["x"]
    assert (stack.site("north") / "secret.key").read_bytes() == key


def check_that_each_service_sees_only_its_own(stack):
    for service in ("server", "monitor", *AGENTS):
        details, site = stack.inspect(service), stack.site(service)
        mounts = {mount["Destination"]: mount["RW"] for mount in details["Mounts"]}
        assert mounts == {"/site": False} | ({"/results": True} if service == "server" else {})
        files = [path for path in site.rglob("*") if path.is_file()]
        secrets = [json.loads(path.read_text()) for path in files if b"secret_key" in path.read_bytes()]
        assert [secret["name"] for secret in secrets] == [service]
        assert sum(path.suffix == ".npz" for path in files) == (service in AGENTS)
        assert "FEDLSQ_KEY=/site/secret.key" in details["Config"]["Env"]
        assert "insecure" not in json.dumps(details["Config"]).lower()
        assert service == "monitor" or not details["HostConfig"]["PortBindings"]
    assert len({(stack.site(agent) / "shard.npz").read_bytes() for agent in AGENTS}) == len(AGENTS)


def test_an_agent_that_is_killed_is_restarted_and_the_run_ends_right(stack):
    stack.compose("up", "--detach", FEDLSQ_METHOD="dgd")
    stack.wait_for_line("monitor", r"round \d")
    pids = {service: stack.inspect(service)["State"]["Pid"] for service in ("server", "monitor", *AGENTS)}
    for pid in pids.values():
        assert re.search(r"Uid:(\s+10001){4}", Path(f"/proc/{pid}/status").read_text())
    assert not (stack.clone / "results/result.json").exists(), "the run was over before the kill"
    # Not `podman kill`, after which a container counts as stopped on purpose.
    os.kill(pids["south"], signal.SIGKILL)

    result = stack.result()
    assert stack.inspect("south")["RestartCount"] == 1
    assert re.search("agent south was lost.*agent south is back", stack.logs("server"), re.DOTALL)
    assert (result["converged"], result["method"], result["dropped"]) == (True, "dgd", [])
    assert distance(result["x"], stack.pooled_solution()) < 1e-7


def test_a_study_answers_what_the_manual_asks_and_keeps_its_jobs_over_a_restart(stack):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/compose.md").read_text(), re.DOTALL)
    up, describe, fit = (
        shlex.split(line)[2:] for line in next(b for b in blocks if "analyst" in b).splitlines()
    )
    stack.compose(*up)
    stack.wait_for_line("study", "listening on")
    assert "900 rows at 3 sites" in stack.compose(*describe)
    assert "ward[T.surgery]" in stack.compose(*fit)
    stack.podman("kill", "fedlsq_study_1")
    stack.podman("start", "fedlsq_study_1")
    printed = stack.compose(*fit, "--json")
    # It ran on a terminal, which also got the line of progress.
    model = json.loads(re.search(r'\{"format_version".*\}', printed)[0])
    frames = [pd.read_csv(stack.site(f"hospital-{name}") / "patients.csv") for name in "abc"]
    np.testing.assert_allclose(model["x"], pooled_fit(fit[-1], frames).params[model["terms"]], 1e-10)
    until(lambda: 'fedlsq_jobs{state="done"} 3.0' in stack.page("/metrics"))
    assert "masked sum" in (stack.site("hospital-a") / "records/audit.jsonl").read_text()
