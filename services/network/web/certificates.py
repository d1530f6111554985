"""Which certificates a client trusts, and what it tells the user about one that it does not."""

import ssl
from pathlib import Path

from fedlsq.solvers.errors import InputError

# OpenSSL's numbers for the faults of a certificate.
_NOT_YET_VALID = 9
_EXPIRED = 10
_FOR_ANOTHER_HOST = (62, 64)
_UNKNOWN_ISSUER = (2, 18, 19, 20, 21)
# A file with all the public authorities has about a fifth of this size.
_LARGEST_FILE = 2**20


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Make a context that checks a server's name and certificate, against this file or the system's store.

    The file may be PEM, or the DER that Windows exports.
    """
    # create_default_context would be stricter in Python 3.13 than in 3.11, and there it refuses the
    # certificates of many proxies that browsers accept.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # An IT department may hand out the certificate of its proxy, and not that of the authority above it.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if ca_file is None:
        context.load_default_certs()
        return context
    try:
        with ca_file.open("rb") as stream:
            content = stream.read(_LARGEST_FILE)
        if b"-----BEGIN" in content:
            context.load_verify_locations(cafile=ca_file)
        else:
            context.load_verify_locations(cadata=content)
    except (ssl.SSLError, ValueError):
        raise InputError(f"--ca-file {ca_file} holds no certificate, in either PEM or DER form") from None
    except OSError as error:
        raise InputError(f"cannot read --ca-file {ca_file}: {error.strerror}") from error
    return context


def explain_certificate(error: ssl.SSLCertVerificationError, host: str) -> str:
    """Say what is wrong with a server's certificate, and what to do about it."""
    if error.verify_code in _UNKNOWN_ISSUER:
        return (
            "its certificate is not from an authority that is trusted here: if a proxy inspects TLS, or the "
            "study has its own authority, give that authority's certificate with --ca-file"
        )
    if error.verify_code in _FOR_ANOTHER_HOST:
        return f"its certificate is not for {host}: use the host name that the certificate was made for"
    if error.verify_code == _EXPIRED:
        return "its certificate has expired: ask the study to renew it, or correct this machine's clock"
    if error.verify_code == _NOT_YET_VALID:
        return "its certificate is not valid yet: check this machine's clock"
    return f"its certificate is not valid ({error.verify_message}): tell whoever runs the web server"
