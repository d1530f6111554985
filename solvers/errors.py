"""The errors that fedlsq raises on purpose. Each message names its cause on one line."""

import importlib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import ModuleType

# A message lists at most this many sites, or this many reasons, and counts the rest.
_MOST_NAMED = 20
# Up to this many sites with the same reason each get a sentence of their own.
_MOST_REPEATED = 3
# The speakers with which each sentence of a SitesError begins.
_SPEAKERS = re.compile(r"(?:^|; )((?:agent|relay) [^\s:,]+(?:, (?:agent|relay) [^\s:,]+)*): ")
# A site's rules that are not named after an option of `fedlsq agent`, and what a refusal calls each.
_RULE_NAMES = {
    "memory": "memory of earlier jobs",
    "update": "memory of earlier data",
    "sites": "memory of the sites that it masks with",
}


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
    """One or more sites refused a job, or could not answer it. Refusals are listed one to a line."""

    reasons: dict[str, str]
    """What each party said, under a name such as "agent north"."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        self.reasons = dict(reasons)
        super().__init__("\n".join(self._lines) if any(self.rules.values()) else self._one_line)

    def __reduce__(self) -> tuple[type["SitesError"], tuple[dict[str, str]]]:
        return SitesError, (self.reasons,)

    @property
    def sites(self) -> list[str]:
        """The names of the sites that did not answer."""
        return list(self.rules)

    @property
    def rules(self) -> dict[str, str | None]:
        """For each of those sites, the rule that refused the job, or None if the site had another reason.

        A rule is an option of `fedlsq agent`, such as "min-rows", or else "memory", "update" or "sites".
        """
        rules = {}
        for speaker, reason in _by_speaker(self.reasons).items():
            rules[speaker.split(" ", 1)[-1]] = rule_of(reason)
        return rules

    @classmethod
    def _from_line(cls, line: str) -> InputError:
        """Make the error again from its `one_line` form."""
        reasons = _read_line(line)
        return cls(reasons) if reasons else InputError(line)

    @property
    def _one_line(self) -> str:
        return " ".join(join_first_few(_sentences(self.reasons), "; ", before_rest="; ").splitlines())

    @property
    def _lines(self) -> list[str]:
        sentences = [" ".join(each.splitlines()) for each in _sentences(_by_speaker(self.reasons))]
        return join_first_few(sentences, "\n", before_rest="\n").split("\n")


def one_line(error: BaseException) -> str:
    """An error's message as it is sent, stored and logged."""
    return error._one_line if isinstance(error, SitesError) else str(error)


def refused_by(rule: str) -> str:
    """The words with which a site's refusal under this rule begins."""
    return f"refused by the site's {rule_name(rule)}: "


def rule_name(rule: str) -> str:
    """What messages call one of a site's rules."""
    return _RULE_NAMES.get(rule, f"limit --{rule}")


def rule_of(reason: str) -> str | None:
    """The rule that a site's reason for not answering names, or None if it is no refusal under a rule."""
    option = re.search(r"--([a-z-]+)", reason)
    for rule in [*_RULE_NAMES, *(option.groups() if option else ())]:
        if reason.startswith(refused_by(rule)):
            return str(rule)
    return None


def _sentences(reasons: Mapping[str, str]) -> list[str]:
    speakers_by_reason = defaultdict(list)
    for speaker, reason in reasons.items():
        speakers_by_reason[reason].append(speaker)
    sentences = []
    for reason, speakers in speakers_by_reason.items():
        if len(speakers) <= _MOST_REPEATED:
            sentences += [f"{speaker}: {reason}" for speaker in speakers]
        else:
            sentences.append(f"{join_first_few(speakers, ', ', before_rest=' ')}: {reason}")
    return sentences


def _read_line(line: str) -> dict[str, str]:
    """Split the one-line form of a SitesError into its reasons. Any other line gives none."""
    before, *rest = _SPEAKERS.split(line)
    if before:
        return {}
    reasons: dict[str, str] = {}
    for speakers, reason in zip(rest[::2], rest[1::2], strict=True):
        reasons |= dict.fromkeys(speakers.split(", "), reason)
    return reasons


def _by_speaker(reasons: Mapping[str, str]) -> dict[str, str]:
    """Replace what a relay passed on with the reasons of the sites below it."""
    found: dict[str, str] = {}
    for speaker, reason in reasons.items():
        passed_on = _read_line(reason) if speaker.startswith("relay ") else {}
        found |= _by_speaker(passed_on) or {speaker: reason}
    return found


def join_first_few(items: list[str], separator: str, before_rest: str) -> str:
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
