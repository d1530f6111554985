"""Each way in which a wss:// link can fail gets its cause and its remedy. The servers here are mocks."""

import asyncio
import ssl
from contextlib import asynccontextmanager, closing

import pytest

from fedlsq.solvers.errors import FederationError
from support.web import Authority


@asynccontextmanager
async def answering(response, certificate=None):
    """Listen on a free port, answer each HTTP request with `response`, and yield HOST:PORT."""
    tls = None
    if certificate is not None:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(*certificate)

    async def answer(reader, writer):
        with closing(writer):
            await reader.read(2**16)
            writer.write(response.encode())

    async with await asyncio.start_server(answer, "127.0.0.1", 0, ssl=tls) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


def http(status, *headers):
    return "\r\n".join([f"HTTP/1.1 {status}", "Content-Length: 0", *headers, "", ""])


@pytest.mark.parametrize(
    ("issued", "message"),
    [
        ({"host": "other.test"}, "is not for 127.0.0.1: use the host name"),
        ({"days": (-2, -1)}, "has expired: ask the study to renew it"),
        ({"days": (1, 2)}, "is not valid yet: check this machine's clock"),
    ],
)
async def test_a_wrong_certificate_ends_the_client(ends, authority, issued, message):
    async with answering("", authority.issue(**issued)) as place:
        error = await ends.client(f"wss://{place}", ca_file=authority.file).said.next()
    assert isinstance(error, FederationError)
    assert f"wss://{place} cannot be reached: its certificate {message}" in str(error)


async def test_the_systems_store_counts_unless_a_file_is_given(ends, authority, tmp_path, monkeypatch):
    other = Authority(tmp_path, "other")
    async with answering(http(404), authority.issue("localhost")) as place:
        url = f"wss://{place.replace('127.0.0.1', 'localhost')}"
        for store, ca_file, message in [
            (other.file, None, "give that authority's certificate with --ca-file"),
            (authority.file, other.file, "not from an authority that is trusted here"),
            (authority.file, None, "answers 404"),
            (other.file, authority.file, "answers 404"),
        ]:
            monkeypatch.setenv("SSL_CERT_FILE", str(store))
            assert message in str(await ends.client(url, ca_file=ca_file).said.next())


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (http(502), "answers 502 Bad Gateway: the fedlsq server behind it is down"),
        (http(200), "answers 200 OK: fedlsq is not at this path"),
        (http(403), "answers 403 Forbidden: ask whoever runs it"),
        (http(302, "Location: /\x9b2J"), "redirects to /"),
        (http(599), "answers 599: tell whoever runs it"),
        (http(101), "pass on the headers Upgrade and Connection"),
        (http(302, "Location: /login"), "redirects to /login: check the address"),
        ("SSH-2.0\r\n\r\n", "not a web server"),
        ("", "cut before a WebSocket opened"),
    ],
    ids=lambda text: ascii(text[:14]),
)
async def test_a_web_servers_refusal_may_pass(ends, response, message):
    async with answering(response) as place:
        notice = await ends.client(f"ws://{place}/fedlsq").said.next()
    assert message in notice
    assert notice.endswith("; still trying")
    assert notice.isprintable()


async def test_tls_to_a_port_that_has_none(ends, authority):
    async with answering(http(400)) as place:
        notice = await ends.client(f"wss://{place}", ca_file=authority.file).said.next()
    assert "is one for HTTPS" in notice


@pytest.mark.parametrize(
    ("response", "login", "message"),
    [
        (
            http("403 Forbidden"),
            "",
            "(403 Forbidden): ask whoever runs the proxy to allow CONNECT to 127.0.0.1:",
        ),
        (http(407, "Proxy-Authenticate: Basic"), "", "write http://USER:PASSWORD@HOST:PORT in HTTPS_PROXY"),
        (
            http(407, "Proxy-Authenticate: NTLM, Basic"),
            "me:sesame@",
            "check the user and the password in HTTPS_PROXY",
        ),
        (http(407, "Proxy-Authenticate: NTLM"), "me:sesame@", "a login by NTLM, and fedlsq has only Basic"),
    ],
    ids=["403", "no login", "wrong login", "NTLM"],
)
async def test_a_proxys_refusal_ends_the_client(ends, authority, monkeypatch, response, login, message):
    async with answering(response) as place:
        monkeypatch.setenv("HTTPS_PROXY", f"http://{login}{place}")
        error = await ends.client(f"wss://{place}", ca_file=authority.file).said.next()
    assert isinstance(error, FederationError)
    assert message in str(error)
    assert "sesame" not in str(error)


async def test_over_tcp_a_client_waits_for_the_proxy_and_learns_of_the_other_way(ends):
    async with answering(http("403 Forbidden")) as place:
        notice = await ends.client(f"tcp://{place}", proxy=f"http://{place}").said.next()
    assert notice.endswith("or ask the study for a wss:// address; still trying")
