"""Peers on real sockets that a test steers, so that a fault lands in a chosen round."""

import asyncio
from contextlib import suppress

from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.network.address import Address
from fedlsq.services.network.child import ChildEnd, ChildSettings
from fedlsq.services.network.keys import Credentials
from fedlsq.shards.disclosure.limits import NO_LIMITS
from fedlsq.shards.matrix_site import MatrixSite, checked_rows
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from support.processes import PATIENCE


def answers_for(name, rows, log=print, limits=NO_LIMITS, **options):
    """Make the `SiteAnswers` of a site. `rows` is a pair (A, b), or a data frame behind the `limits`."""
    if isinstance(rows, tuple):
        site = MatrixSite(checked_rows(*rows, name))
    else:
        site = TableSite(FrameTable(rows, name), name, limits)
    return SiteAnswers(name, lambda: site, log, **options)


class Puppet:
    """An agent in the test's own process. It can hold a round open, by seeming to compute."""

    def __init__(self, name, shard, address, hold_at=None, credentials=None):
        self.answers = answers_for(name, shard)
        self.exchanges = []
        self._hold_at = hold_at
        self._held = asyncio.Queue()
        settings = ChildSettings(
            name=name, address=Address.parse_target(address), credentials=credentials or Credentials()
        )
        self.end = ChildEnd(settings, "agent", {name: f"{name}'s rows"}, self._on_task)
        self.running = asyncio.create_task(self.end.run())

    def _on_task(self, task):
        self.exchanges.append((task, self.answers.answer(task)))
        if len(self.exchanges) == self._hold_at:
            self._held.put_nowait(task)
        else:
            self.end.answer(self.exchanges[-1][1])

    async def held(self):
        """Wait until the puppet holds back its answer, and return the task."""
        return await asyncio.wait_for(self._held.get(), PATIENCE)

    def release(self, hold_again_after=None):
        """Send the answer that was held back."""
        self._hold_at = hold_again_after and len(self.exchanges) + hold_again_after
        self.end.answer(self.exchanges[-1][1])

    def send_frames(self, frames):
        self.end._socket.raw.send(frames)

    async def close(self):
        self.running.cancel()
        await asyncio.gather(self.running, return_exceptions=True)


class Proxy:
    """A loopback proxy that can cut, stall and delay the connections through it."""

    def __init__(self, target, delay=0.0):
        self.target = Address.parse(target)
        self.delay = delay
        self.traffic = bytearray()
        # A connection is cut, once, in the middle of whatever it carries after this many more bytes.
        self.cut_after = None
        self.cuts = 0
        self._flows = []
        self._awaited_word = None
        self._has_stalled = asyncio.Event()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.address = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._tasks, self.connections, self.is_black_hole = [], asyncio.Queue(), False
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def stall(self):
        """The open connections carry nothing more, and never close, as when a firewall forgets them."""
        for flow in self._flows:
            flow.clear()

    async def stall_at(self, word, count):
        """Wait until `word` is about to pass for the `count`th time from now, and stall just before that."""
        self._awaited_word = (word, self.traffic.count(word) + count)
        await asyncio.wait_for(self._has_stalled.wait(), PATIENCE)

    def _is_time_to_stall(self):
        if self._awaited_word is None:
            return False
        word, count = self._awaited_word
        return self.traffic.count(word) >= count

    async def _connect(self, reader, writer):
        self._tasks.append(asyncio.current_task())
        self.connections.put_nowait(None)
        self._flows.append(flow := asyncio.Event())
        if not self.is_black_hole:
            flow.set()
        writers = [writer]
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(self.target.host, self.target.port)
            writers.append(far_writer)
            await asyncio.gather(self._pump(reader, far_writer, flow), self._pump(far_reader, writer, flow))
        for end in writers:
            end.transport.abort()

    async def _pump(self, reader, writer, flow):
        """Carry one direction of a connection, with whatever delay, stall or cut is due."""
        while data := await reader.read(2**16):
            await flow.wait()
            await asyncio.sleep(self.delay)
            self.traffic += data
            if self._is_time_to_stall():
                self.is_black_hole = True
                self.stall()
                self._has_stalled.set()
                break
            if self.cut_after is not None:
                self.cut_after -= len(data)
                if self.cut_after <= 0:
                    writer.write(data[: len(data) // 2])
                    self.cut_after, self.cuts = None, self.cuts + 1
                    break
            writer.write(data)
        await flow.wait()
        raise ConnectionResetError
