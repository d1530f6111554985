"""The errors that fedlsq raises on purpose. Each message is one line that names the cause."""

import importlib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import ModuleType

_MOST_NAMED = 20


class FedlsqError(Exception):
    """Base of every error that fedlsq raises on purpose."""


class InputError(FedlsqError, ValueError):
    """A file, an array or an option is wrong. The command exits with 2."""


class FederationError(FedlsqError):
    """An agent or the server was lost, or refused to take part. The command exits with 4."""


class PrivateInputError(InputError):
    """An input error that quotes a site's data. Only `public` may leave the site."""

    def __init__(self, message: str, public: str = "its data has a fault, named in its own log") -> None:
        super().__init__(message)
        self.public = public


# How a site begins to say that it will not, or cannot, compute a model's sums at this x. A shorter
# step may do.
TOO_FAR = "the step goes too far"


class SitesError(InputError):
    """Sites could not or would not answer. `reasons` is by speaker, such as "agent north"."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        speakers = defaultdict(list)
        for speaker, reason in reasons.items():
            speakers[reason].append(speaker)
        parts = []
        for reason, named in speakers.items():
            rest = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
            groups = named if len(named) <= 3 else [", ".join(named[:_MOST_NAMED]) + rest]
            parts += [f"{group}: {reason}" for group in groups]
        rest = f"; and {len(parts) - _MOST_NAMED:,} more" if len(parts) > _MOST_NAMED else ""
        super().__init__("; ".join(parts[:_MOST_NAMED]) + rest)
        self.reasons = dict(reasons)


class FedlsqWarning(UserWarning):
    """One of a result's `warnings`, as Python's own machinery reports it."""


def warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(message, FedlsqWarning, stacklevel=stacklevel + 1)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs the "{extra}" extra: in your clone of fedlsq, run pip install ".[{extra}]"'
        ) from error
