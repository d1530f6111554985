"""Split a plan's line into words as a shell would, and name what only a shell or a word processor means."""

import re
import shlex

from fedlsq.solvers.errors import InputError

# Text in straight quotes, or one character that a backslash protects.
_QUOTED = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|\\.""")
# What must not stand outside quotes, in the order in which it is looked for.
_SLIPS = (
    (r"[“”„‘’‚«»]", "it has the curly quote {}, as a word processor writes it: use straight ones, \" or '"),
    (r"(?<!\S)-?[–—−]", "it has the dash {}, as a word processor writes it: an option starts with --"),
    (r"[^\S \t]|[\u200b-\u200f\u2060\ufeff]", "it has the invisible character {!a}: use a plain space"),
    (r"(?<!\S)#", "# starts a heading, and only at the start of a line: move the remark to its own line"),
    (r"""["']""", "the quote {} is not closed"),
    (r"\\$", "it ends in a backslash, but a command must be on one line"),
    (
        r"[;&|<>]",
        "{} is outside quotes: put a formula or a condition in quotes. "
        "No shell reads a plan, so each line has one command, and saves with --out NAME",
    ),
)


def split_words(text: str) -> list[str]:
    """The words of a line. Nothing in them is expanded: $HOME and * stay as they are."""
    outside_quotes = _QUOTED.sub("x", text)
    for pattern, message in _SLIPS:
        if found := re.search(pattern, outside_quotes):
            raise InputError(message.format(found[0]))
    return shlex.split(text)
