"""Before a command starts: each output can be written, and is none of its inputs, other outputs or keys."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fedlsq.shards.atomic import check_writable
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError

# Every other option that holds a path is an input, so that a new one is protected without a thought.
_OUTPUTS = {
    "out": "--out",
    "log_file": "--log",
    "audit": "--audit",
    "checkpoint": "--checkpoint",
    "plot": "--plot",
}
# These hold a word or a number, or else a path.
_MAYBE_PATHS = ("truth", "x0", "k0")
# These hold paths or URLs, as text, since a Path would lose a slash of the URL.
_LOCATIONS = ("data", "tables", "table_file")


def check_files(values: Mapping[str, object], has_output_folder: bool) -> None:
    """`values` are all of a command's arguments and options. One with a folder calls `check_folder`."""
    if not has_output_folder:
        outputs = {flag: path for name, flag in _OUTPUTS.items() for path in _paths(name, values.get(name))}
        _check_outputs(outputs, values)


def check_folder(folder: Path, names: Iterable[str], **inputs: object) -> None:
    """Make the folder, for files of these names."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    _check_outputs({f"{name} in --out": folder / name for name in names}, inputs)


def _check_outputs(outputs: Mapping[str, Path], values: Mapping[str, object]) -> None:
    """`outputs` are by what a message calls them."""
    earlier: dict[object, str] = {}
    inputs = [path for name, value in values.items() if name not in _OUTPUTS for path in _paths(name, value)]
    read = {_identity(path): path for path in inputs}
    for flag, path in outputs.items():
        if (identity := _identity(path)) is not None:
            if identity in read:
                alias = "" if read[identity] == path else f", which {path} leads to"
                raise InputError(f"{flag} would overwrite the input {read[identity]}{alias}")
            if earlier.setdefault(identity, flag) != flag:
                raise InputError(f"{earlier[identity]} and {flag} both name {path}")
        check_writable(path, in_place=flag == "--audit")


def _paths(name: str, value: object) -> Iterator[Path]:
    if isinstance(value, str) and name in _MAYBE_PATHS and os.path.isfile(value):
        yield Path(value)
    for each in value if isinstance(value, list | tuple) else [value]:
        if isinstance(each, str) and name in _LOCATIONS:
            each = place if isinstance(place := location(each), Path) else place.file
        if isinstance(each, Path):
            yield each
            if name == "data" and os.path.isdir(each):
                yield from each.rglob("*")


def _identity(path: Path) -> object:
    """The same for every name of a file, links included. None for a device or a pipe, which holds nothing."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if path.is_file() else None
