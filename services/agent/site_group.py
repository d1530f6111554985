"""A study site's memory of the sites that it masks with.

The masked total of one group of sites, less that of another, is the sum over the sites that are in only one
of them. So every operator must accept a change of the group.
"""

import json
from collections.abc import Iterator, Sequence

from fedlsq.messages.text import name_some
from fedlsq.services.agent.store import fact, set_fact
from fedlsq.services.folder import Database
from fedlsq.shards.disclosure.refusal import SITES, Refusal

_FACT = "sites that it masks with"


class SiteGroup:
    """The group with which the site `name` last sent a masked sum."""

    def __init__(self, name: str, database: Database) -> None:
        self._name = name
        self._database = database

    def former(self, sites: Sequence[str]) -> list[str]:
        """Return the last group if there is one and it is not `sites`, and otherwise no names."""
        last: list[str] = json.loads(fact(self._database, _FACT) or "[]")
        return [] if last == sorted(sites) else last

    def remember(self, sites: Sequence[str]) -> None:
        stored = json.dumps(sorted(sites)).encode()
        if fact(self._database, _FACT) != stored:
            set_fact(self._database, _FACT, stored)

    def refusals(self, sites: Sequence[str], former_of_others: Sequence[str] = ()) -> Iterator[Refusal]:
        """Refuse to mask with `sites` if this site had another group, or the server says that others had."""
        now = sorted(sites)
        for before in (self.former(now), sorted(former_of_others)):
            if before and before != now:
                yield self._refusal(before, now)

    def _refusal(self, before: list[str], now: list[str]) -> Refusal:
        joined = [site for site in now if site not in before]
        left = [site for site in before if site not in now]
        changes = [
            f"{name_some(names, 20)} {verb}" for names, verb in ((joined, "joined"), (left, "left")) if names
        ]
        change = " and ".join(changes)
        facts = (
            f"the study's sites were {name_some(before, 20)}, and then {change}. The difference between an "
            f"earlier masked total and a rerun's is the sum over {name_some([*joined, *left], 20)} alone"
        )
        if self._name in joined:
            facts += ", so masks would not hide this site's own sums from any job that has been run before"
        if left:
            facts += ". A site that has left is not asked, so get its consent yourself"
        return Refusal(
            SITES,
            json.dumps([before, now]),
            f"the sites have changed ({change}), and two totals would give away the difference",
            "Ask the site's operator, who has one request for the change",
            facts,
        )
