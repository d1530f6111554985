"""Addresses with ws:// and wss://, --websocket, --ca-file, and the choice of a proxy. Nothing connects."""

import socket
import ssl
import traceback

import pytest

import fedlsq
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.web.certificates import tls_context
from support.processes import run

STUDY = "wss://study.example.org/fedlsq"


def proxy_for(url, given=None):
    return Credentials().with_route(Address.parse_target(url), given, None).proxy


@pytest.fixture
def no_system_store(monkeypatch):
    """The system's certificates take long to load, and play no part in choosing a proxy."""
    monkeypatch.setattr(ssl.SSLContext, "load_default_certs", lambda self: None)


@pytest.mark.parametrize(
    ("typed", "host", "port", "shown"),
    [
        (STUDY, "study.example.org", 443, STUDY),
        (
            "WSS://Study.Example.org:443/Path?a=1#b",
            "study.example.org",
            443,
            "wss://study.example.org/Path?a=1",
        ),
        ("ws://localhost", "localhost", 80, "ws://localhost"),
        ("wss://[::1]:8443/", "::1", 8443, "wss://[::1]:8443/"),
        ("wss://klinik-süd.example/x", "xn--klinik-sd-x9a.example", 443, "wss://xn--klinik-sd-x9a.example/x"),
        ("localhost:5555", "127.0.0.1", 5555, "tcp://127.0.0.1:5555"),
    ],
)
def test_an_address_is_read(typed, host, port, shown):
    address = Address.parse_target(typed)
    assert (address.host, address.port, str(address)) == (host, port, shown)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("https://study.example.org/fedlsq", "write wss:// in place of https://"),
        ("wss://me:sesame@study.example.org", "no user or password"),
        *(
            (typed, "not an address of the form wss://")
            for typed in (
                "wss://",
                "wss://a b/",
                "wss://a:0",
                "wss://a:x",
                "wss://[::1",
                "wss://a..b",
                "ws://a/\r\nX",
            )
        ),
    ],
)
def test_a_bad_address_is_refused(typed, message):
    with pytest.raises(fedlsq.InputError, match=message) as refusal:
        fedlsq.connect(typed, insecure=True)
    assert "sesame" not in str(refusal.value)


def test_tls_is_no_substitute_for_keys(no_system_store):
    with pytest.raises(fedlsq.InputError, match="--insecure"):
        fedlsq.connect(STUDY)


def test_websocket_needs_keys_or_insecure_even_on_loopback():
    words = ["server", "--agents", 1, "--bind", "127.0.0.1:0", "--websocket", "127.0.0.1:0"]
    refused = run(*words)
    assert refused.returncode == 2
    assert "--websocket lets in whoever reaches the web server" in refused.stderr
    assert "listening" not in refused.stderr
    assert "also listening on ws://127.0.0.1:" in run(*words, "--insecure", "--join-timeout", 0.1).stderr


def test_a_websocket_port_that_cannot_be_had():
    words = ["server", "--agents", 1, "--bind", "127.0.0.1:0", "--insecure", "--websocket"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        place = f"127.0.0.1:{taken.getsockname()[1]}"
        in_use = run(*words, place)
    assert in_use.returncode == 2
    assert f"cannot listen on --websocket {place}: the port is in use" in in_use.stderr
    assert "belong to the web server in front" in run(*words, "wss://127.0.0.1/fedlsq").stderr


def test_a_ca_file_is_pem_or_der_and_replaces_the_systems_store(authority, tmp_path):
    der = tmp_path / "authority.cer"
    der.write_bytes(ssl.PEM_cert_to_DER_cert(authority.file.read_text()))
    for file in (authority.file, der):
        assert tls_context(file).get_ca_certs(binary_form=True) == [der.read_bytes()]


def test_a_bad_ca_file_is_refused_at_once(authority, tmp_path):
    _, secret_key = authority.issue()
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("Ärger")
    for file in (secret_key, tmp_path / "empty", tmp_path / "text"):
        with pytest.raises(fedlsq.InputError, match="holds no certificate"):
            fedlsq.connect("wss://127.0.0.1", ca_file=file)
    with pytest.raises(fedlsq.InputError, match=r"cannot read --ca-file .*No such file"):
        fedlsq.connect("wss://127.0.0.1", ca_file=tmp_path / "missing")
    with pytest.raises(fedlsq.InputError, match="--ca-file is for a wss:// address"):
        fedlsq.connect("ws://127.0.0.1", ca_file=authority.file)


@pytest.mark.parametrize(
    ("variables", "url", "chosen"),
    [
        ({}, STUDY, None),
        ({"HTTPS_PROXY": "http://one:3128/"}, STUDY, "one:3128"),
        ({"HTTPS_PROXY": "one:3128"}, STUDY, "one:3128"),
        ({"HTTPS_PROXY": "http://me:12@one/"}, STUDY, "one:80"),
        ({"HTTPS_PROXY": "one:3128", "https_proxy": "two:3128"}, STUDY, "two:3128"),
        ({"HTTP_PROXY": "one:3128"}, STUDY, None),
        ({"HTTPS_PROXY": "one:3128"}, "ws://study.example.org", None),
        ({"HTTPS_PROXY": "one:3128"}, "tcp://study.example.org:443", None),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "a.org, .example.org"}, STUDY, None),
        ({"HTTPS_PROXY": "one:3128", "no_proxy": "study.example.org:443"}, STUDY, None),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "*"}, STUDY, None),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "ample.org,10.0.0.0/8"}, STUDY, "one:3128"),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "a.org,10.0.0.0/8"}, "wss://10.1.2.3", None),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "10.0.0.0/16"}, "wss://10.1.2.3", "one:3128"),
        ({"HTTPS_PROXY": "one:3128", "NO_PROXY": "::1"}, "wss://[::1]", None),
    ],
)
def test_the_environment_chooses_the_proxy(variables, url, chosen, monkeypatch, no_system_store):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    proxy = proxy_for(url)
    assert (proxy and proxy.address.host_and_port) == chosen
    assert proxy_for(url, "socks5://given:1080").address.host == "given"


def test_a_bad_variable_is_named_without_its_password(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "https://site:sesame@one:3128")
    with pytest.raises(fedlsq.InputError, match="HTTPS_PROXY must be http://") as refusal:
        proxy_for(STUDY)
    assert "sesame" not in "".join(traceback.format_exception(refusal.value))
