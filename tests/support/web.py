"""Certificates, and a real nginx and Squid on loopback, each set up with the block that the manual gives."""

import asyncio
import ipaddress
import os
import secrets
import shutil
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedlsq.services.network.address import Address
from support.processes import PATIENCE, free_address
from support.repository import call
from support.tutorial import blocks

PEM = serialization.Encoding.PEM


def free_port():
    return Address.parse(free_address()).port


class Authority:
    """A certificate authority, whose own certificate is in `file`."""

    def __init__(self, folder, name="authority"):
        self._folder = folder
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(name)
        is_authority = x509.BasicConstraints(ca=True, path_length=None)
        self.file = folder / f"{name}.pem"
        self.file.write_bytes(self._signed(self._name, self._key, is_authority, days=(-9, 9)))

    def issue(self, host="127.0.0.1", days=(-1, 1)):
        """Write a server's certificate and key, and return their files. `days` count from today."""
        key = ec.generate_private_key(ec.SECP256R1())
        entry = x509.IPAddress(ipaddress.ip_address(host)) if host[0].isdigit() else x509.DNSName(host)
        stem = secrets.token_hex(4)
        certificate, key_file = self._folder / f"{stem}.pem", self._folder / f"{stem}.key"
        certificate.write_bytes(self._signed(_name(host), key, x509.SubjectAlternativeName([entry]), days))
        key_file.write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return certificate, key_file

    def _signed(self, subject, key, extension, days):
        first, last = (datetime.now(UTC) + timedelta(days=day) for day in days)
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(self._name, subject, key.public_key(), serial, first, last)
        return builder.add_extension(extension, False).sign(self._key, hashes.SHA256()).public_bytes(PEM)


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _adapted(block, changes):
    """Replace parts of a block from the manual, each of which must be there."""
    for old, new in changes.items():
        assert old in block
        block = block.replace(old, str(new))
    return block


class Daemon:
    """A program that listens on a free port of loopback, and can be killed and started again."""

    def __init__(self, launch, program):
        self._launch = launch
        self._program = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
        if self._program is None:
            pytest.fail(f"this test needs apt-get install {program}")
        self.port = free_port()

    async def _start(self, *arguments):
        self._process = await self._launch(program=[self._program, *arguments])
        async with asyncio.timeout(PATIENCE):
            while not await self._is_listening():
                assert self._process.process.returncode is None, self._process.err.text
                await asyncio.sleep(0.05)
        return self

    async def _is_listening(self):
        try:
            _, writer = await asyncio.open_connection("127.0.0.1", self.port)
        except ConnectionRefusedError:
            return False
        writer.close()
        return True

    async def kill(self):
        await self._process.kill()


class Nginx(Daemon):
    """nginx in front of the port `upstream`."""

    def __init__(self, launch, folder, certificate, upstream):
        super().__init__(launch, "nginx")
        self._folder = folder
        self.certificate = certificate
        self.upstream = upstream
        # Further parts of the manual's block to replace.
        self.changes = {}
        self.url = f"wss://127.0.0.1:{self.port}/fedlsq"

    async def start(self):
        [block] = blocks("nginx", "https.md")
        places = {
            "listen 443": f"listen 127.0.0.1:{self.port}",
            "127.0.0.1:8080;": f"127.0.0.1:{self.upstream};",
            "/etc/ssl/fedlsq/fullchain.pem": self.certificate[0],
            "/etc/ssl/fedlsq/privkey.pem": self.certificate[1],
        }
        uses = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        scratch = " ".join(f"{use}_temp_path {self._folder}/nginx-{use};" for use in uses)
        settings = self._folder / "nginx.conf"
        settings.write_text(
            f"daemon off; master_process off; pid {self._folder}/nginx.pid; events {{}}\n"
            f"http {{ access_log off; {scratch}\n{_adapted(block, places | self.changes)} }}"
        )
        return await self._start("-p", self._folder, "-e", "stderr", "-c", settings)


class Squid(Daemon):
    """Squid, which allows CONNECT to one port of loopback and nothing else. It may ask for a password."""

    def __init__(self, launch, allowed_port, password=None):
        super().__init__(launch, "squid")
        self.url = f"http://127.0.0.1:{self.port}"
        self._name = f"fedlsq{secrets.token_hex(4)}"
        # Squid gives up root, and could not then enter pytest's folders.
        self._folder = Path(tempfile.mkdtemp(prefix=self._name))
        self._folder.chmod(0o755)
        lines = [
            f"http_port 127.0.0.1:{self.port}",
            "visible_hostname localhost",
            "pid_filename none",
            "access_log none",
            "cache_log /dev/null",
            "cache_mem 0",
            "pinger_enable off",
            "max_filedescriptors 1024",
        ]
        if password is not None:
            digest = call("openssl", "passwd", "-apr1", password)
            (self._folder / "passwords").write_text(f"site:{digest}")
            lines += [
                f"auth_param basic program /usr/lib/squid/basic_ncsa_auth {self._folder}/passwords",
                "acl logged_in proxy_auth REQUIRED",
                "http_access deny !logged_in",
            ]
        [block] = blocks("squid", "for-it-departments.md")
        places = {
            "port 443": f"port {allowed_port}",
            "192.0.2.10": "127.0.0.1",
            "study.example.org": "127.0.0.1",
        }
        lines += [_adapted(block, places), "http_access deny all", ""]
        (self._folder / "squid.conf").write_text("\n".join(lines))

    async def start(self):
        return await self._start("-N", "-d", "1", "-n", self._name, "-f", self._folder / "squid.conf")

    def remove_files(self):
        """Remove the settings, and the shared memory that a killed Squid leaves behind."""
        shutil.rmtree(self._folder)
        for segment in Path("/dev/shm").glob(f"{self._name}-*"):
            segment.unlink()
