"""Real fedlsq processes, and waiting for what they print."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress

COMMAND = [sys.executable, "-m", "fedlsq"]
PATIENCE = 90


def environment(**extra):
    # Many processes share few cores here, and each would otherwise compile the package anew.
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return inherited | {"OPENBLAS_NUM_THREADS": "1"} | extra


def run(*args, timeout=PATIENCE, **options):
    """Run one command to its end."""
    options.setdefault("env", environment())
    done = subprocess.run(
        [*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=timeout, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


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

    def __init__(self, reader):
        self.lines = []
        self._position = 0
        self._changed = asyncio.Event()
        self.reading = asyncio.create_task(self._read(reader))

    @property
    def text(self):
        return "\n".join(self.lines)

    async def _read(self, reader):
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


class Service:
    def __init__(self, process):
        self.process = process
        self.pid = process.pid
        self.out = Stream(process.stdout)
        self.err = Stream(process.stderr)

    def signal(self, number):
        self.process.send_signal(number)

    async def kill(self):
        self.signal(signal.SIGKILL)
        await self.process.wait()

    async def exit_code(self):
        try:
            async with asyncio.timeout(PATIENCE):
                await asyncio.wait([self.out.reading, self.err.reading])
                code = await self.process.wait()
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

    async def __call__(self, *args, program=COMMAND, **extra_environment):
        process = await asyncio.create_subprocess_exec(
            *program,
            *map(str, args),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment(**extra_environment),
            start_new_session=True,
            limit=2**28,
        )
        self._services.append(Service(process))
        return self._services[-1]

    async def close(self):
        for service in self._services:
            with suppress(ProcessLookupError):
                service.signal(signal.SIGKILL)
        for service in self._services:
            await asyncio.wait([service.out.reading, service.err.reading], timeout=10)
            await service.process.wait()
