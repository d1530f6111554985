"""The checkpoint file: a marker line, the SHA-256 of the rest, then one msgpack map.

An array is msgpack extension type 1, holding a .npy file.
"""

import hashlib
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from fedlsq.shards.atomic import write_atomically
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.releases import BEGUN_BY_0_1, CHECKPOINT_FORMATS

FORMAT_VERSION = CHECKPOINT_FORMATS[-1]
_MARKER = b"fedlsq checkpoint\n"
_ARRAY_EXTENSION_TYPE = 1


@dataclass(frozen=True)
class Checkpoint:
    """All that a server needs to resume a run. The names of the fields are keys in the file."""

    # The choices that define the job. Only a job with the same ones may resume from this.
    job: dict[str, Any]
    # The members, from `Membership.save`.
    roster: dict[str, Any]
    # The job's state, from `JobRunner.save`.
    run: dict[str, Any]
    # The events so far, for monitors that attach after the resume.
    events: list[dict[str, Any]]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file at `path` in one step, so that a crash leaves either the old or the new one."""
    body = msgpack.packb({"format_version": FORMAT_VERSION} | vars(checkpoint), default=_pack_array)
    write_atomically(path, lambda stream: stream.writelines([_MARKER, hashlib.sha256(body).digest(), body]))


def read_checkpoint(path: Path, job: dict[str, Any]) -> Checkpoint | None:
    """Read the checkpoint of the job with this identity. Returns None if there is no file yet.

    A file that is damaged, too new or from another job raises InputError, and is left as it is.
    """
    try:
        with path.open("rb") as stream:
            if stream.read(len(_MARKER)) != _MARKER:
                raise InputError(f"{path} is not a fedlsq checkpoint, or is damaged; it was left as it is")
            digest = stream.read(hashlib.sha256().digest_size)
            body = stream.read()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    if hashlib.sha256(body).digest() != digest:
        raise InputError(
            f"the checkpoint {path} is damaged; it was left as it is. Move it away to start afresh"
        )
    content = msgpack.unpackb(body, ext_hook=_unpack_array)
    version = content.pop("format_version")
    if version not in CHECKPOINT_FORMATS:
        raise InputError(f"the checkpoint {path} has format {version}, from a newer release of fedlsq")
    checkpoint = Checkpoint(**content)
    if version == 1:
        _migrate_from_1(checkpoint.run["stages"])
    _check_same_job(path, checkpoint.job, job)
    return checkpoint


def _check_same_job(path: Path, saved_job: dict[str, Any], job: dict[str, Any]) -> None:
    """Raise InputError, naming the first choice that differs, unless the two jobs are the same."""
    # Through msgpack and back, so that tuples compare equal to the lists that they were saved as.
    job = msgpack.unpackb(msgpack.packb(job, default=_pack_array))
    for name in job | saved_job:
        saved = saved_job.get(name)
        value = job.get(name)
        if saved != value:
            raise InputError(
                f"the checkpoint {path} is from another job ({name.replace('_', '-')} was {saved}, "
                f"and is now {value}); it was left as it is"
            )


def _migrate_from_1(stages: dict[str, dict[str, Any]]) -> None:
    """Bring the stages of a checkpoint in format 1 up to date, in place.

    That format judged the rank by the order of the columns. So a stage whose factorisation left any column
    out is removed, to be run again.
    """
    for name, state in list(stages.items()):
        state.pop("first", None)
        if "null" in state and state["null"].size:
            del stages[name]
    stages[BEGUN_BY_0_1] = {}


def _pack_array(value: object) -> object:
    """Convert numpy's arrays and scalars, which msgpack cannot pack by itself."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"a checkpoint cannot hold {type(value).__name__}")
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY_EXTENSION_TYPE, buffer.getvalue())


def _unpack_array(extension_type: int, data: bytes) -> object:
    return np.load(io.BytesIO(data), allow_pickle=False)
