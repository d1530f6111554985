"""What this release knows about earlier ones: what their agents cannot do, and the formats that they wrote.

Sites upgrade at different times, so one federation may mix releases. Each request names the abilities
that it needs, and each agent or relay says in its hello which ones it has. The manual's page on
releases has the same facts as a table.
"""

import re
from collections.abc import Iterable
from enum import StrEnum

# Every release, oldest first. The first two both print 0.1.0 as their version.
RELEASES = ("0.1", "0.2", "0.3")

# The versions of each stored format that can still be opened, where there are several. The last is written.
MODEL_FORMATS = (1, 2, 3)
CHECKPOINT_FORMATS = (1, 2)
# The name of an empty stage that marks a checkpoint as begun by 0.1. It is stored, so it cannot change.
BEGUN_BY_0_1 = "first release"


def added_in(release: str, ability: str) -> str:
    """Name an ability that sites have had since `release`, for a request to list among its needs.

    `ability` completes the sentence "this agent cannot ...". The name includes the release, so it needs
    no entry in any list: a site has every ability of its own release and of those before it.
    """
    if release not in RELEASES[2:]:
        raise ValueError(f"{release} is not a release that names its abilities in this way")
    return f"{ability} (since {release})"


class Ability(StrEnum):
    """The abilities that 0.2 added. Its agents list these very words, so they cannot change."""

    SCALE_B = "rescale a very large or very small b"
    TYPED_TEXT = "keep levels such as 250 and 250.0 apart"
    FOLD_UNICODE = "read two Unicode forms of a level as one"
    SUBSET = "fit a subset of its rows"
    MODELS = "fit more than least squares, or use offsets or clusters"
    FUNCTIONS = "compute scale(), poly(), splines, cut(), ifelse() or dates"
    STUDY = "take part in a study"


def own_abilities() -> list[str]:
    """What an agent or a relay of this release says in its hello. One of 0.1 says nothing."""
    return [*map(str, Ability), *map(_release_token, RELEASES[2:])]


def has_ability(announced: frozenset[str], need: str) -> bool:
    """Whether a peer whose hello listed `announced` can do what `need` names."""
    _, release = _split(need)
    return need in announced or _release_token(release) in announced


def release_has(release: str | None, need: str) -> bool:
    """Whether a site of this release has an ability from `added_in`. Sites before 0.3 give no release."""
    if release is None:
        return False
    # A release that is not known here is a later one.
    return release not in RELEASES or RELEASES.index(release) >= RELEASES.index(_split(need)[1])


def newest_first(needs: Iterable[str]) -> tuple[str, ...]:
    """The needs without repeats, ordered so that a site is told the release that meets them all."""
    return tuple(sorted(dict.fromkeys(needs), key=lambda need: -RELEASES.index(_split(need)[1])))


def too_old(who: str, need: str) -> str:
    """The message for a peer that lacks an ability. It names the release to upgrade to."""
    ability, release = _split(need)
    return f"{who} cannot {ability}, which this job needs: {upgrade_to(release)}"


def reason_to_go_without(sites: list[str], need: str) -> str:
    """The reason that a job goes without something, because these sites lack an ability."""
    ability, release = _split(need)
    who = f"agent {sites[0]}" if len(sites) == 1 else f"agents {', '.join(sorted(sites))}"
    return f"{who} cannot {ability} before an upgrade to fedlsq {release}"


def upgrade_to(release: str) -> str:
    """The remedy that ends every message about a site that is too old."""
    return f"upgrade fedlsq there to {release} or later"


def _split(need: str) -> tuple[str, str]:
    """An ability's words, and the release that added it."""
    found = re.fullmatch(r"(.*) \(since ([\d.]+)\)", need)
    if found is None:
        return need, "0.2"
    return found[1], found[2]


def _release_token(release: str) -> str:
    return f"release {release}"
