"""Start fedlsq commands quickly, by asking `server.py` to fork them."""

import json
import os
import selectors
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

# Variables that are read only once a command runs. Any other may be read by an import, or by Python itself.
READ_AFTER_IMPORTS = ("FEDLSQ_", "PYTEST_")


class ForkServer:
    """A running `server.py`. It ends when it is closed, or when the process that started it ends."""

    def __init__(self, python, environment):
        self._environment = environment
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            # Python sets up its streams by their kind as it starts, so they are pipes, like a command's.
            self._process = subprocess.Popen(
                [python, "-P", Path(__file__).with_name("server.py")],
                stdin=theirs,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=True,
            )

    def suits(self, environment):
        """Whether a command in this environment would have made its imports as the server did."""
        differences = environment.items() ^ self._environment.items()
        return all(name.startswith(READ_AFTER_IMPORTS) for name, _ in differences)

    def fork(self, arguments, environment, folder=None):
        """Start a command with no input, and with pipes for its output and its errors."""
        order = {"arguments": arguments, "environment": environment, "folder": os.path.abspath(folder or ".")}
        pipes = [os.pipe() for _ in range(3)]
        theirs = [os.open(os.devnull, os.O_RDONLY), *(writing for _, writing in pipes)]
        with suppress(ConnectionError):
            socket.send_fds(self._orders, [json.dumps(order).encode()], theirs)
        for descriptor in theirs:
            os.close(descriptor)
        out, err, report = (open(reading, "rb", buffering=0) for reading, _ in pipes)  # noqa: SIM115
        pid = report.readline()
        assert pid, f"the fork server has ended:\n{self._process.stdout.read().decode()}"
        return ForkedCommand(int(pid), out, err, report)

    def close(self):
        self._orders.close()
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()


class ForkedCommand:
    """A forked command's process, with the part of `subprocess.Popen`'s interface that the tests use."""

    def __init__(self, pid, stdout, stderr, report):
        self.pid = pid
        self.stdout = stdout
        self.stderr = stderr
        self.returncode = None
        self._ended = threading.Event()
        threading.Thread(target=self._await_report, args=(report,), daemon=True).start()

    def _await_report(self, report):
        with report:
            self.returncode = int(report.readline())
        self._ended.set()

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        if not self._ended.wait(timeout):
            raise subprocess.TimeoutExpired("fedlsq", timeout)
        return self.returncode

    def send_signal(self, number):
        # The id of a process that has ended may already be another's.
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def communicate(self, timeout):
        """Wait for the end of the process and of its pipes, and return its output and its errors."""
        with self.stdout, self.stderr, selectors.DefaultSelector() as open_pipes:
            received = {self.stdout: b"", self.stderr: b""}
            for pipe in received:
                open_pipes.register(pipe, selectors.EVENT_READ)
            deadline = time.monotonic() + timeout
            while open_pipes.get_map():
                if time.monotonic() > deadline:
                    raise subprocess.TimeoutExpired("fedlsq", timeout, *received.values())
                for ready, _ in open_pipes.select(deadline - time.monotonic()):
                    chunk = ready.fileobj.read(2**16)
                    received[ready.fileobj] += chunk
                    if not chunk:
                        open_pipes.unregister(ready.fileobj)
        self.wait(timeout)
        return tuple(received.values())
