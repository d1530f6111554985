"""Other people's text, and amounts, made fit for one line of a terminal or a log."""

from collections.abc import Mapping, Sequence


def printable(text: str) -> str:
    """`text` with control and formatting characters spelled out, so that a terminal obeys none of them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def name_some(names: Sequence[object], most: int = 10) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def job_title(asked: Mapping[str, object]) -> str:
    """A job of a study in a few words, with the choices that were made."""
    words = [str(asked[name]) for name in ("kind", "formula") if name in asked]
    choices = [
        name.replace("_", " ")
        + ("" if value is True else f" {name_some(value, 200) if isinstance(value, list) else value}")
        for name, value in asked.items()
        if name not in ("kind", "formula")
    ]
    return " ".join(" ".join(words).split()) + (f" ({'; '.join(choices)})" if choices else "")
