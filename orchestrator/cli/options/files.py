"""Check a command's output files before it starts.

Each must be writable, and must not be one of the command's inputs, its keys or its other outputs.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fedlsq.shards.atomic import check_writable
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError

# The parameters that name outputs, with their flags. Any other parameter that holds a path counts as an
# input, so a new one is protected without being listed.
_OUTPUTS = {
    "out": "--out",
    "log_file": "--log",
    "audit": "--audit",
    "checkpoint": "--checkpoint",
    "plot": "--plot",
}
# These parameters hold a word, a number or a path.
_MAYBE_PATHS = ("truth", "x0", "k0")
# These parameters hold paths or URLs. They are text, since a Path would lose a slash of a URL.
_LOCATIONS = ("data", "tables", "table_file")


def check_files(values: Mapping[str, object], has_output_folder: bool) -> None:
    """Check the outputs among `values`, which are all of a command's arguments and options by name.

    A command whose --out is a folder is skipped here, and calls `check_folder` itself.
    """
    if has_output_folder:
        return
    outputs = {}
    for name, flag in _OUTPUTS.items():
        for path in _paths(name, values.get(name)):
            outputs[flag] = path
    _check_outputs(outputs, values)


def check_folder(folder: Path, names: Iterable[str], **inputs: object) -> None:
    """Make an output folder, and check that files of these names can go into it without harm to `inputs`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    _check_outputs({f"{name} in --out": folder / name for name in names}, inputs)


def check_not_inputs(flag: str, output: Path, inputs: Iterable[str]) -> None:
    """Refuse an output that is one of `inputs`, which are paths or URLs. Its folder need not exist yet."""
    if os.path.isdir(output.parent):
        _check_outputs({flag: output}, {"tables": list(inputs)})


def _check_outputs(outputs: Mapping[str, Path], values: Mapping[str, object]) -> None:
    """Refuse an output that is unwritable, an input, or given twice. Its key is its name in a message."""
    inputs = {}
    for name, value in values.items():
        if name not in _OUTPUTS:
            inputs.update({_identity(path): path for path in _paths(name, value)})
    earlier_outputs: dict[object, str] = {}
    for flag, path in outputs.items():
        identity = _identity(path)
        if identity is not None:
            if identity in inputs:
                alias = "" if inputs[identity] == path else f", which {path} leads to"
                raise InputError(f"{flag} would overwrite the input {inputs[identity]}{alias}")
            if identity in earlier_outputs:
                raise InputError(f"{earlier_outputs[identity]} and {flag} both name {path}")
            earlier_outputs[identity] = flag
        check_writable(path, in_place=flag == "--audit")


def _paths(name: str, value: object) -> Iterator[Path]:
    """Yield the paths that one parameter's value names. A folder of data also yields all that is in it."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(name, item)
        return
    if isinstance(value, str) and name in _MAYBE_PATHS and os.path.isfile(value):
        value = Path(value)
    elif isinstance(value, str) and name in _LOCATIONS:
        place = location(value)
        value = place if isinstance(place, Path) else place.file
    if isinstance(value, Path):
        yield value
        if name == "data" and os.path.isdir(value):
            yield from value.rglob("*")


def _identity(path: Path) -> object:
    """Return a value that is the same for every name of a file, links included.

    It is None for a device, a pipe or a folder, which has no contents to overwrite.
    """
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if path.is_file() else None
