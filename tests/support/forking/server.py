"""A program that imports fedlsq once, and then forks a process for each command that it is sent.

A fresh interpreter spends a second or two on imports, which is most of the time of most tests. A forked
command is still a process of its own: it has its own session, pipes, environment and working folder, it
runs as `python -m fedlsq`, and it has its own exit code. `ForkServer` is the other end. The program needs
no name inside fedlsq, so it serves an older release as well.

Each order arrives on standard input, which is a socket. Four descriptors come with it: the command's
three standard streams, and a pipe on which to report first its process id and then its exit code.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import signal
import socket
import sys
from contextlib import suppress

import numpy as np

import fedlsq

LONGEST_ORDER = 2**18
# Each command runs the first module anew. Few commands use Dask, which would make every fork larger.
NOT_IMPORTED = ("fedlsq.__main__", "fedlsq.shards.dask")


def import_fedlsq():
    for module in pkgutil.walk_packages(fedlsq.__path__, "fedlsq."):
        if not module.name.startswith(NOT_IMPORTED):
            # A module may need an extra that is not installed. A command that uses it will say so itself.
            with suppress(ImportError, fedlsq.InputError):
                importlib.import_module(module.name)
    # Tests give commands files that they have only just written, and need no wait for them to settle.
    if settling := sys.modules.get("fedlsq.shards.settling"):
        settling.QUIET_SECONDS = settling.QUIET_SECONDS_AT_AN_AGENT = 0
    # The collector would otherwise walk, and so copy, every object in each forked process.
    gc.freeze()


def wait_for_order():
    """Fork for each order until the tests end. This returns only in a new process, with its order."""
    # The system then reaps the forks of this process.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as orders:
        while True:
            order, descriptors, _, _ = socket.recv_fds(orders, LONGEST_ORDER, 4)
            if not order:
                os._exit(0)
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return json.loads(order), descriptors
            for descriptor in descriptors:
                os.close(descriptor)


def fork_command(streams, report):
    """Fork the command's process, and return in it. Its parent stays behind to report how it ends."""
    pid = os.fork()
    if pid == 0:
        os.setsid()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        os.write(report, b"%d\n" % os.getpid())
        os.close(report)
        return
    for stream in streams:
        os.close(stream)
    _, status = os.waitpid(pid, 0)
    with suppress(BrokenPipeError):
        os.write(report, b"%d\n" % os.waitstatus_to_exitcode(status))
    os._exit(0)


def take_on(order):
    """Give this process the arguments, environment and working folder that the order names."""
    sys.argv = ["fedlsq", *order["arguments"]]
    os.environ.clear()
    os.environ.update(order["environment"])
    os.chdir(order["folder"])
    # Python seeds its own generator again after a fork, but numpy does not.
    np.random.seed()


class QuickExit:
    """Ends a command after its threads and exit handlers, but before Python takes its modules apart.

    That last step copies nearly all the memory that came with the fork, and takes longer than most commands.
    """

    def __init__(self):
        self._code = None
        # The handler that is registered first runs last.
        atexit.register(self._exit)

    def run_fedlsq(self):
        try:
            runpy.run_module("fedlsq", run_name="__main__")
        except SystemExit as request:
            self._code = request.code
            raise

    def _exit(self):
        if isinstance(self._code, int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(self._code)


if __name__ == "__main__":
    quick_exit = QuickExit()
    import_fedlsq()
    order, (*streams, report) = wait_for_order()
    fork_command(streams, report)
    take_on(order)
    quick_exit.run_fedlsq()
