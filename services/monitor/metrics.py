"""The board as Prometheus metrics. They are made at each scrape, so a site that has left leaves no series."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fedlsq.messages.events import Ending, JobState
from fedlsq.messages.text import printable
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.curve import norms


class BoardCollector(Collector):
    """Gives Prometheus the board's present figures whenever it is scraped."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        yield from self._gauges()
        status = self._board.status
        if status is not None:
            yield CounterMetricFamily("fedlsq_sent_bytes", "From the server.", status.bytes_sent)
            yield CounterMetricFamily("fedlsq_received_bytes", "To the server.", status.bytes_received)
        study = self._board.study
        if study is not None:
            jobs = GaugeMetricFamily("fedlsq_jobs", "A study's jobs.", labels=["state"])
            for state in get_args(JobState):
                jobs.add_metric([state], study.counts.get(state, 0))
            yield jobs
        yield self._norms()
        yield self._outcome()
        yield from self._sites()

    def _gauges(self) -> Iterator[Metric]:
        """Yield the gauges that have no labels, except those whose value is not known yet."""
        board = self._board
        latest = board.curve.latest
        status = board.status
        # The server of a single run exits when its job ends, and that of a study stays.
        is_up = board.is_connected and (board.study is not None or board.ending is None)
        gauges = {
            "server_up": ("Whether the monitor hears the server.", is_up),
            "round": ("The method's latest round.", latest.round if latest else None),
            "target_error": ("The relative error to reach.", latest.tol if latest else None),
            "rounds_per_second": ("The recent pace.", board.curve.rate() if board.is_running else 0),
            "remaining_seconds": ("The time left if the trend holds.", board.seconds_left()),
            "elapsed_seconds": ("The time that the run has taken.", status.seconds if status else None),
            "children_expected": ("The server's --agents.", status.expected if status else None),
            "children_joined": ("How many of those have joined.", status.joined if status else None),
        }
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"fedlsq_{name}", meaning, float(value))

    def _norms(self) -> Metric:
        family = GaugeMetricFamily("fedlsq_norm", "The norms of the latest round.", labels=["norm"])
        if latest := self._board.curve.latest:
            for norm in norms(latest):
                if (value := norm.of(latest)) is not None:
                    family.add_metric([norm.label.replace(" ", "_")], value)
        return family

    def _outcome(self) -> Metric:
        ending = self._board.ending
        family = GaugeMetricFamily("fedlsq_outcome", "1 for the way the run ended.", labels=["outcome"])
        for outcome in get_args(Ending):
            family.add_metric([outcome], ending is not None and ending.outcome == outcome)
        return family

    def _sites(self) -> list[Metric]:
        """Return the gauges that have a series for each site, labelled with its name and its relay's."""
        meanings = {
            "up": "0 for a site that is lost or dropped.",
            "rows": "The site's rows.",
            "reply_seconds": "How long its last reply took, or its relay's.",
            "waiting_seconds": "For how long it has owed a reply or been lost.",
        }
        families = [
            GaugeMetricFamily(f"fedlsq_site_{name}", meaning, labels=["site", "via"])
            for name, meaning in meanings.items()
        ]
        spellings = Counter(printable(site.name) for site in self._board.sites)
        for site in self._board.sites:
            # Two names may be the same once they are made printable, and two series with the same labels
            # would spoil the scrape. Such names are left as they are.
            name = printable(site.name) if spellings[printable(site.name)] == 1 else site.name
            is_up = site.state not in ("lost", "dropped")
            values = (is_up, site.rows, site.reply_seconds, site.waiting_seconds or 0.0)
            for family, value in zip(families, values, strict=True):
                if value is not None:
                    family.add_metric([name, printable(site.via or "")], value)
        return list(families)
