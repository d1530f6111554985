"""Opens an input file whatever its compression, and turns any failure into one line that names the file."""

import bz2
import gzip
import lzma
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import FedlsqError, InputError, PrivateInputError

ZIP_MAGIC = b"PK\x03\x04"


def first_bytes(path: Path, count: int = 1024) -> bytes:
    """Read the start of a file, decompressed, and refuse a folder, a pipe or an empty file.

    A file's format is told from these bytes, because its name may mislead.
    """
    with reading(path, "file"):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder, not a file")
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is a pipe or a device: save the data to a file first")
        with decompressed(path) as stream:
            start = stream.read(count)
    if not start:
        raise InputError(f"{path} is empty")
    return start


def file_stamp(path: Path) -> tuple[int, int]:
    """A file's size and time of last change, which are the same on every machine that mounts it."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def decompressed(path: Path) -> BinaryIO:
    """Open a file for reading, and decompress it on the way if it is gzip, bzip2 or xz."""
    with path.open("rb") as stream:
        magic = stream.read(10)
    if magic.startswith(b"\x1f\x8b"):
        return cast(BinaryIO, gzip.open(path))
    # Text may start with BZh too, so the mark of the first block, or of an empty stream, is checked as well.
    if magic.startswith(b"BZh") and magic[4:] in (b"1AY&SY", b"\x17rE8P\x90"):
        return cast(BinaryIO, bz2.open(path))
    if magic.startswith(b"\xfd7zXZ\x00"):
        return cast(BinaryIO, lzma.open(path))
    return path.open("rb")


@contextmanager
def reading(path: Path | str, kind: str) -> Iterator[None]:
    """Turn any failure inside the block into an InputError about `path`, which should be a `kind` of file.

    Parsers raise exceptions of all sorts on a damaged file. Their words may quote a cell, so they are kept
    private to the site.
    """
    try:
        yield
    except FedlsqError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except MemoryError as error:
        raise InputError(f"{path} is damaged, or holds more than fits in memory") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        cause = quoted(str(error) or type(error).__name__, limit=160)[1:-1]
        raise PrivateInputError(f"{path} is truncated, damaged or not a valid {kind} ({cause})") from error
