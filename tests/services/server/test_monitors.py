"""The server's side: a bounded history, and one batch for each request."""

import numpy as np
import pytest

from fedlsq.messages.events import StartEvent
from fedlsq.messages.models import Watch
from fedlsq.services.server.history import EARLIER_ROUNDS, RECENT, History
from fedlsq.services.server.monitors import MAX_MONITORS, Monitors
from support.watching import round_event, rounds, site, status


class Served:
    def __init__(self, sites=()):
        self.history, self.batches = History(), []
        self.history.add(StartEvent(job={}))
        self.watchers = Monitors(self.history, lambda: status(sites), self._send)

    def _send(self, peer, batch):
        self.batches.append(batch)
        return True


def test_a_late_monitor_gets_the_whole_run_thinned():
    served = Served()
    for event in rounds(10_000):
        served.history.add(event)
    served.watchers.on_watch(b"late", Watch())
    served.watchers.serve(1.0)
    start, *events = served.batches[0].events
    numbers = [event.round for event in events]
    assert start.event == "start"
    assert (numbers[0], numbers[-1]) == (1, 10_000)
    assert len(numbers) <= RECENT + EARLIER_ROUNDS
    assert set(np.diff(numbers)) <= set(range(1, 17))


@pytest.mark.parametrize("keeps_asking", [False, True])
def test_a_monitor_that_reads_nothing_is_sent_one_batch(keeps_asking):
    served = Served()
    served.watchers.on_watch(b"stuck", Watch())
    for second in range(1, 50):
        served.history.add(round_event(second))
        served.watchers.serve(second)
        if keeps_asking:
            served.watchers.on_watch(b"stuck", Watch())
    assert len(served.batches) == 1


def test_dead_monitors_do_not_pile_up():
    served = Served()
    for index in range(3 * MAX_MONITORS):
        served.watchers.on_watch(bytes([index]), Watch())
    served.watchers.serve(1.0, is_last=True)
    assert len(served.batches) == MAX_MONITORS


@pytest.mark.parametrize(("sites", "batches"), [(3, 16), (1000, 2)])
def test_a_large_federation_sends_fewer_batches(sites, batches):
    served = Served([site(f"s{i}") for i in range(sites)])
    watch = Watch()
    for tick in range(16):
        served.history.add(round_event(tick + 1))
        served.watchers.on_watch(b"eager", watch)
        served.watchers.serve(1 + tick / 16)
        watch = Watch(stream=served.batches[-1].stream, after=served.batches[-1].serials[-1])
    assert len(served.batches) == batches
