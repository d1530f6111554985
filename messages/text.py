"""Format names, amounts and other people's text for one line of a terminal or a log."""

from collections.abc import Mapping, Sequence


def printable(text: str) -> str:
    """Spell out control and formatting characters as escapes, so that a terminal obeys none of them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def name_some(names: Sequence[object], most: int = 10) -> str:
    """List the first `most` names and count the rest, as in "north, south and 3 more"."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def format_bytes(count: float) -> str:
    """Format a number of bytes in a decimal unit, as in "1.25 MB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def job_title(asked: Mapping[str, object]) -> str:
    """Describe a study's job in one line, as in "fit y ~ x (family binomial; firth)"."""
    main_fields = ("kind", "formula")
    title = " ".join(str(asked[name]) for name in main_fields if name in asked)
    # A formula may have been written over several lines.
    title = " ".join(title.split())
    choices = [_choice_text(name, value) for name, value in asked.items() if name not in main_fields]
    if not choices:
        return title
    return f"{title} ({'; '.join(choices)})"


def _choice_text(name: str, value: object) -> str:
    """Describe one option of a job. A flag that is set needs only its name."""
    label = name.replace("_", " ")
    if value is True:
        return label
    if isinstance(value, list):
        return f"{label} {name_some(value, 200)}"
    return f"{label} {value}"
