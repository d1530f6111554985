"""Writes files so that a crash leaves either the old content or the new, and never half of it.

The new content goes into a hidden draft beside the file, and the draft is then renamed over the file.
"""

import errno
import glob
import json
import mmap
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fedlsq.solvers.errors import InputError

_DESCRIPTOR_FOLDERS = ("/dev/fd", "/proc/self/fd")
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
# The seconds to wait before each further attempt at a rename.
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)
_MOST_BYTES_IN_A_KEY = 4096


def write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    """Replace `path` with what `write` writes. A device or a pipe is written in place."""
    with _explained(path):
        descriptor = _descriptor(path)
        if descriptor is not None or _is_device_or_pipe(path):
            # Reopening /dev/stdout would empty the file that the shell redirected it to.
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                write(stream)
            return
        with _draft(path) as (draft, target):
            with draft.open("xb") as stream:
                if target.exists():
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                write(stream)
                stream.flush()
                os.fsync(stream.fileno())
            _rename(draft, target)
        _sync_folder(target.parent)


def check_writable(path: Path, in_place: bool = False) -> None:
    """Raise the error that writing to `path` would raise, without touching the file.

    With `in_place` the file will be written directly, so if it exists its folder need not be writable.
    """
    with _explained(path):
        if (descriptor := _descriptor(path)) is not None:
            os.fstat(descriptor)
        elif _is_device_or_pipe(path):
            _require_access(path)
        else:
            with _draft(path) as (draft, target):
                if not (in_place and target.exists()):
                    draft.touch(exist_ok=False)


def append_whole(stream: BinaryIO, line: bytes) -> None:
    """Append a line to an unbuffered file. If that fails, as on a full disk, none of the line is left."""
    written = 0
    try:
        while written < len(line):
            written += stream.write(line[written:])
    except OSError:
        with suppress(OSError):
            if written:
                stream.truncate(stream.tell() - written)
        raise


def cut_torn_line(path: Path) -> None:
    """Remove an unfinished last line, which a killed process or a power cut may have left in a log."""
    with path.open("a+b") as stream:
        if stream.tell():
            with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
                end = content.rfind(b"\n", 0) + 1
            if end < stream.tell():
                stream.truncate(end)


def is_own_file(path: Path) -> bool:
    """Whether `path` is a regular file, and not one that is reached through /dev/stdout or the like."""
    return path.is_file() and _descriptor(path) is None


def remove_drafts(path: Path) -> None:
    """Delete the drafts that writers of `path` left behind when they were killed."""
    target = Path(os.path.realpath(path))
    for draft in target.parent.glob(f".{glob.escape(target.name[:40])}.{'?' * 12}.tmp"):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn an OSError inside the block into an InputError that says why `path` cannot be written."""
    try:
        yield
    except OSError as error:
        cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror or error
        raise InputError(f"cannot write {path}: {cause}") from error


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield a free name for a draft and the file that it is to replace, and delete the draft afterwards.

    If `path` is a symbolic link, the file that it leads to is the one to replace, so that the link stays.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "it is a folder")
    if target.exists():
        _require_access(target)
        if _is_key(target):
            raise OSError(errno.EEXIST, "it holds a key, which would be lost")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        yield draft, target
    finally:
        with suppress(OSError):
            draft.unlink()


def _rename(draft: Path, target: Path) -> None:
    """Move the draft over the target, in several attempts.

    Windows refuses for as long as a reader, such as a virus scanner, has the target open.
    """
    for pause in _RENAME_PAUSES:
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def _is_key(path: Path) -> bool:
    """Whether the file holds one of fedlsq's keys, which no output may overwrite."""
    with suppress(OSError, ValueError, RecursionError), path.open("rb") as stream:
        content = json.loads(stream.read(_MOST_BYTES_IN_A_KEY))
        return isinstance(content, dict) and {"role", "public_key"} <= content.keys()
    return False


def _descriptor(path: Path) -> int | None:
    """The open file descriptor that a path such as /dev/stdout or /dev/fd/3 stands for, if it is one."""
    if str(path.parent) in _DESCRIPTOR_FOLDERS and path.name.isdecimal():
        return int(path.name)
    return _STANDARD_STREAMS.get(str(path))


def _is_device_or_pipe(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _require_access(path: Path) -> None:
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def _sync_folder(folder: Path) -> None:
    """Flush a folder to the disk, so that a rename in it survives a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass  # Windows and some network file systems cannot sync a folder. The file itself is safe.
