"""The errors that fedlsq raises on purpose. Each message is one line that names the cause."""

import importlib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import ModuleType

# A message lists at most this many sites, or this many reasons, and counts the rest.
_MOST_NAMED = 20
# Up to this many sites with the same reason each get a sentence of their own.
_MOST_REPEATED = 3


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


# A site's refusal starts with these words if it will not, or cannot, compute a model's sums at the x
# that it was sent. The server recognises them, and tries a shorter step.
TOO_FAR = "the step goes too far"


class SitesError(InputError):
    """One or more sites could not or would not answer.

    `reasons` maps each speaker, such as "agent north", to what it said.
    """

    def __init__(self, reasons: Mapping[str, str]) -> None:
        speakers_by_reason = defaultdict(list)
        for speaker, reason in reasons.items():
            speakers_by_reason[reason].append(speaker)
        sentences = []
        for reason, speakers in speakers_by_reason.items():
            if len(speakers) <= _MOST_REPEATED:
                sentences += [f"{speaker}: {reason}" for speaker in speakers]
            else:
                sentences.append(f"{_joined(speakers, ', ', before_rest=' ')}: {reason}")
        super().__init__(_joined(sentences, "; ", before_rest="; "))
        self.reasons = dict(reasons)


def _joined(items: list[str], separator: str, before_rest: str) -> str:
    """Join the first few items, and say how many more there are."""
    text = separator.join(items[:_MOST_NAMED])
    if len(items) > _MOST_NAMED:
        text += f"{before_rest}and {len(items) - _MOST_NAMED:,} more"
    return text


class FedlsqWarning(UserWarning):
    """The category under which a result's `warnings` reach Python's `warnings` module."""


def warn(messages: Iterable[str], stacklevel: int) -> None:
    """Issue each message as a FedlsqWarning. `stacklevel` counts from the caller of this function."""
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
