"""The routes, on a real socket."""

import asyncio
import re
from urllib.parse import urlsplit

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.web import is_allowed_host, serving
from fedlsq.solvers.errors import InputError
from support.watching import board_of, rounds, site


async def get(url, **headers):
    async with aiohttp.request("GET", url, headers=headers) as response:
        return response, await response.text()


async def scrape(board):
    async with serving(board, "127.0.0.1", 0) as url:
        _, text = await get(f"{url}metrics")
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert len(values) == len(samples)
    return values


async def test_the_page_needs_no_other_host():
    async with serving(board_of(), "127.0.0.1", 0) as url:
        response, page = await get(url)
        links = re.findall(r'(?:src|href)="([^"]+)"', page)
        assert {(await get(url + link))[0].status for link in links} == {200}
    policy = response.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


async def test_a_foreign_host_header_is_refused_on_every_route():
    async with serving(board_of(), "127.0.0.1", 0) as url:
        for route in ("", "state", "metrics"):
            assert (await get(url + route, Host="rebound.example"))[0].status == 403
            assert (await get(url + route, Host="localhost:18080"))[0].status == 200


@pytest.mark.parametrize(
    ("header", "own", "is_allowed"),
    [
        ("localhost:18080", "0.0.0.0", True),
        ("[::1]:8080", "::1", True),
        ("monitor:8080", "0.0.0.0", True),
        ("Ops.Example:80", "ops.example", True),
        ("monitor:8080", "127.0.0.1", False),
        ("localhost.rebound.example", "0.0.0.0", False),
        ("127.0.0.1.rebound.example", "0.0.0.0", False),
        ("[", "0.0.0.0", False),
        ("", "0.0.0.0", False),
    ],
)
def test_host_names(header, own, is_allowed):
    assert is_allowed_host(header, own) is is_allowed


async def test_metrics_give_the_run_and_keep_names_as_text():
    forged = 'a"} 1\nfedlsq_round{x="\\'
    sites = [site(forged), site("b", "lost", via="east"), site("c\x1b"), site("c\\x1b")]
    values = await scrape(board_of(rounds(200), sites))
    assert values["fedlsq_round",] == 200
    assert values["fedlsq_norm", "error"] == pytest.approx(0.01)
    assert values["fedlsq_sent_bytes_total",] == 1500
    assert values["fedlsq_site_up", "b", "east"] == 0
    assert values["fedlsq_site_up", forged.replace("\n", "\\n"), ""] == 1


async def test_metrics_before_the_server_starts():
    values = await scrape(Board("tcp://127.0.0.1:5555"))
    assert values["fedlsq_server_up",] == 0
    assert ("fedlsq_round",) not in values


async def test_a_port_in_use_is_one_clear_error():
    async with serving(board_of(), "127.0.0.1", 0) as url:
        with pytest.raises(InputError, match=r"port \d+: Address already in use"):
            async with serving(board_of(), "127.0.0.1", urlsplit(url).port):
                pass


async def test_a_client_that_tries_https_leaves_no_traceback(caplog):
    async with serving(board_of(), "127.0.0.1", 0) as url:
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        writer.write(b"\x16\x03\x01\x02\x00\x01\r\n\r\n")
        assert b"400" in await reader.readline()
        writer.close()
    assert not caplog.records
