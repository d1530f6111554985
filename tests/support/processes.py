"""Real fedlsq processes, and waiting for what they print."""

import asyncio
import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress

from support.forking import ForkServer

# The command in a fresh interpreter. A test that is about how a process starts or ends runs this itself.
COMMAND = [sys.executable, "-m", "fedlsq"]
# The seconds after which a test gives up waiting.
PATIENCE = 90

# The running fork servers, by the path of their interpreter.
_fork_servers = {}


@contextmanager
def forking_commands(python=sys.executable):
    """While this block lasts, the commands of this interpreter are forked wherever that is the same."""
    with closing(ForkServer(python, environment())) as server:
        _fork_servers[python] = server
        try:
            yield
        finally:
            del _fork_servers[python]


def environment(**extra):
    # Many processes share few cores here, and each would otherwise compile the package anew.
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return inherited | {"OPENBLAS_NUM_THREADS": "1"} | extra


def start(args, program=None, python=sys.executable, *, env, cwd=None, **options):
    """Start a command in a session of its own, with no input and with pipes for its output and errors.

    `python` is the interpreter whose fedlsq it is. The command is not forked if `program` gives the words
    that start it, or if a fork could not honour `env` or `options`, which are those of `subprocess.Popen`.
    """
    arguments = list(map(str, args))
    server = _fork_servers.get(python)
    if program is None and not options and server is not None and server.suits(env):
        return server.fork(arguments, env, cwd)
    if program is None:
        program = [python, "-m", "fedlsq"]
    return subprocess.Popen(
        [*program, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=env,
        cwd=cwd,
        start_new_session=True,
        **options,
    )


def run(*args, timeout=PATIENCE, **options):
    """Run one command to its end. `options` are those of `start`."""
    options.setdefault("env", environment())
    process = start(args, **options)
    try:
        outputs = process.communicate(timeout=timeout)
    finally:
        process.send_signal(signal.SIGKILL)
    stdout, stderr = (io.TextIOWrapper(io.BytesIO(output)).read() for output in outputs)
    assert "Traceback" not in stderr, stderr
    return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)


def run_json(*args, code=0, **options):
    done = run(*args, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Stream:
    """The lines of one output so far."""

    def __init__(self, pipe):
        self.lines = []
        self._position = 0
        self._changed = asyncio.Event()
        self.reading = asyncio.create_task(self._read(pipe))

    @property
    def text(self):
        return "\n".join(self.lines)

    async def _read(self, pipe):
        reader = asyncio.StreamReader(limit=2**28)
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), pipe
        )
        with closing(transport):
            async for line in reader:
                self.lines.append(line.decode().rstrip("\n"))
                self._changed.set()
        self._changed.set()

    async def wait_for(self, pattern):
        """The first match in a line after the one that was last waited for."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                while self._position < len(self.lines) or not self.reading.done():
                    if self._position == len(self.lines):
                        self._changed.clear()
                        await self._changed.wait()
                        continue
                    self._position += 1
                    if match := re.search(pattern, self.lines[self._position - 1]):
                        return match
        raise AssertionError(f"never saw {pattern!r} in:\n{self.text[-3000:]}")


def _exit_of(process):
    """A future of the exit code. A thread waits for it, which also keeps `process.returncode` up to date."""
    code = Future()
    threading.Thread(target=lambda: code.set_result(process.wait()), daemon=True).start()
    return code


class Service:
    """A command that runs in the background."""

    def __init__(self, process):
        self.process = process
        self.pid = process.pid
        self.out = Stream(process.stdout)
        self.err = Stream(process.stderr)
        self._exit = asyncio.wrap_future(_exit_of(process))

    def signal(self, number):
        self.process.send_signal(number)

    async def kill(self):
        self.signal(signal.SIGKILL)
        await self._wait()

    async def _wait(self):
        return await asyncio.shield(self._exit)

    async def exit_code(self):
        try:
            async with asyncio.timeout(PATIENCE):
                await asyncio.wait([self.out.reading, self.err.reading])
                code = await self._wait()
        except TimeoutError:
            raise AssertionError(f"still running:\n{self.err.text[-3000:]}") from None
        assert "Traceback" not in self.err.text, self.err.text
        return code

    async def result(self, code=0):
        assert await self.exit_code() == code, self.err.text
        return json.loads(self.out.text)

    async def address(self):
        return (await self.err.wait_for(r"listening on (\S+)"))[1]


class Launcher:
    """Starts services, and kills whichever are left at the end of the test."""

    def __init__(self):
        self._services = []

    async def __call__(self, *args, program=None, python=sys.executable, **extra_environment):
        process = start(args, program, python, env=environment(**extra_environment))
        self._services.append(Service(process))
        return self._services[-1]

    async def close(self):
        for service in self._services:
            service.signal(signal.SIGKILL)
        for service in self._services:
            await asyncio.wait([service.out.reading, service.err.reading], timeout=10)
            await service.kill()
