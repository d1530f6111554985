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
_ARRAY = 1


@dataclass(frozen=True)
class Checkpoint:
    job: dict[str, Any]
    roster: dict[str, Any]
    run: dict[str, Any]
    events: list[dict[str, Any]]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    body = msgpack.packb({"format_version": FORMAT_VERSION} | vars(checkpoint), default=_pack_array)
    write_atomically(path, lambda stream: stream.writelines([_MARKER, hashlib.sha256(body).digest(), body]))


def read_checkpoint(path: Path, job: dict[str, Any]) -> Checkpoint | None:
    """None where there is no file yet. A file that cannot be resumed is refused, and left as it is."""
    try:
        with path.open("rb") as stream:
            if stream.read(len(_MARKER)) != _MARKER:
                raise InputError(f"{path} is not a fedlsq checkpoint, or is damaged; it was left as it is")
            digest, body = stream.read(32), stream.read()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    if hashlib.sha256(body).digest() != digest:
        raise InputError(
            f"the checkpoint {path} is damaged; it was left as it is. Move it away to start afresh"
        )
    content = msgpack.unpackb(body, ext_hook=lambda _, data: np.load(io.BytesIO(data), allow_pickle=False))
    if (version := content.pop("format_version")) not in CHECKPOINT_FORMATS:
        raise InputError(f"the checkpoint {path} has format {version}, from a newer release of fedlsq")
    checkpoint = Checkpoint(**content)
    if version == 1:
        _migrate_from_1(checkpoint.run["stages"])
    # Through msgpack and back, so that tuples compare equal to the lists that they were saved as.
    job = msgpack.unpackb(msgpack.packb(job, default=_pack_array))
    for name in job | checkpoint.job:
        if (saved := checkpoint.job.get(name)) != (value := job.get(name)):
            raise InputError(
                f"the checkpoint {path} is from another job ({name.replace('_', '-')} was {saved}, "
                f"and is now {value}); it was left as it is"
            )
    return checkpoint


def _migrate_from_1(stages: dict[str, dict[str, Any]]) -> None:
    """Format 1 judged the rank by the order of the columns. A factor that left any out is made again."""
    for name, state in list(stages.items()):
        state.pop("first", None)
        if "null" in state and state["null"].size:
            del stages[name]
    stages[BEGUN_BY_0_1] = {}


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"a checkpoint cannot hold {type(value).__name__}")
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, buffer.getvalue())
