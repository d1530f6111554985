"""A site's checks on the sites that it masks with: that there are enough of them, and that they are real."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from fedlsq.messages.masked import Peers, Roll
from fedlsq.messages.text import name_some
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.disclosure.traits import MIN_SITES, Traits
from fedlsq.shards.jobs.catalogue import exposures
from fedlsq.solvers.errors import InputError


class LastingKey(Protocol):
    """The Curve25519 key in a key file, as opposed to the fresh key that is made for one agreement."""

    @property
    def role(self) -> str: ...

    @property
    def public_bytes(self) -> bytes: ...

    @property
    def secret_bytes(self) -> bytes: ...


@dataclass(frozen=True)
class MaskPolicy:
    """What a site's operator demands of masked sums."""

    # Whether the site refuses to send a sum that is not masked.
    is_required: bool = False
    own: LastingKey | None = None
    # The only sites to mask with. Without them, the server is trusted to pass on the real keys.
    pinned: Mapping[str, LastingKey] | None = None
    # Whether every pinned agent must take part.
    needs_all: bool = False
    # Whether the server may learn which of a matrix's columns share a row, which no mask hides.
    shows_pattern: bool = False


class MaskingGroup:
    """Decides whether the group that the server proposes is one that can hide this site's sums.

    A design whose totals would show some of this site's own sums is reported to `warn`.

    A study's site gives `enforce`, which raises unless the operator has lifted a refusal. A design that
    would show the site's own fit goes there first. Such a site also judges a change of the group itself.
    """

    def __init__(
        self,
        name: str,
        policy: MaskPolicy,
        warn: Callable[[str], None],
        enforce: Callable[[Iterable[Refusal]], None] | None = None,
    ) -> None:
        self._name = name
        self._policy = policy
        self._warn = warn
        self._enforce = enforce
        self._members: frozenset[str] = frozenset()

    def check_members(self, peers: Peers) -> None:
        """Raise InputError unless this site may mask with these sites. In a single run they cannot change."""
        names = frozenset(peers.keys)
        if self._name not in names or len(names) < MIN_SITES:
            raise InputError(f"it masks only in a group of at least {MIN_SITES} sites that includes it")
        if self._enforce is None and self._members and self._members != names:
            raise InputError("the group of sites has changed, and two totals would give away the difference")
        if self._policy.pinned is not None:
            self._check_against_pinned(peers, self._policy.pinned)
        self._members = names

    def _check_against_pinned(self, peers: Peers, pinned: Mapping[str, LastingKey]) -> None:
        """Check the group against the keys that the operator gave with --peers."""
        for name in sorted(peers.keys.keys() - {self._name}):
            check_pinned(name, peers.keys[name].lasting, pinned)
        counted = [name for name in peers.keys if self._counts_as_site(name)]
        if len(counted) < MIN_SITES:
            raise InputError(
                f"it masks only in a group of at least {MIN_SITES} sites, and with --peers a relay's key "
                "does not count as one"
            )
        absent = name_some([name for name in pinned if self._counts_as_site(name) and name not in peers.keys])
        if absent and self._policy.needs_all:
            raise InputError(f"it masks with all of its --peers or not at all, and this run lacks {absent}")
        if absent:
            self._warn(
                f"this run lacks {absent} from --peers, and the totals of different groups can give "
                "away a site's own sums: --all-peers refuses such a run"
            )

    def check_design(self, design: str | None, own: Traits, roll: Roll | None) -> None:
        """Check that the group hides this site under a design, given the site's `own` traits.

        `roll` holds every site's traits. It is None if the server does not send them.
        """
        traits = self._traits_without_roll(own) if roll is None else self._traits_from_roll(design, own, roll)
        if design is None:
            return
        for exposure in exposures(design, [self._name], traits).values():
            warning = exposure.warning(self._name)
            if exposure.is_interaction and self._enforce is not None:
                facts = "the server could fit this model to this site's patients alone"
                self._enforce([Refusal("secure-sum", exposure.term, warning, "Leave the term out", facts)])
            if roll is None:
                warning += ", unless others share its values"
            self._warn(warning)

    def _traits_from_roll(self, design: str | None, own: Traits, roll: Roll) -> dict[str, Traits]:
        """Return the traits of the sites that count, after checking the roll and that enough add rows."""
        is_true = (
            roll.design == design and roll.traits.get(self._name) == own and set(roll.traits) == self._members
        )
        if not is_true:
            raise InputError("what the server says of this site to the others is not true")
        traits = {name: each for name, each in roll.traits.items() if self._counts_as_site(name)}
        with_rows = [name for name, each in traits.items() if each.has_rows]
        if len(with_rows) < MIN_SITES:
            raise InputError(f"it masks only among {MIN_SITES} sites that add rows, and there are fewer")
        return traits

    def _traits_without_roll(self, own: Traits) -> dict[str, Traits]:
        """Return this site's traits alone, with only the columns that have a single value here."""
        # Nothing is known of the others. But each site with no rows refuses, and then there is no total.
        if not own.has_rows:
            raise InputError(
                f"it masks only among {MIN_SITES} sites that add rows, and "
                "it has none itself, and this server does not say who has"
            )
        constant = {column: hashes for column, hashes in own.values.items() if len(hashes) == 1}
        return {self._name: Traits(has_rows=True, values=constant)}

    def _counts_as_site(self, name: str) -> bool:
        """Whether a member counts towards the size of the group.

        A pinned relay does not, because whoever runs the server often runs the relays too.
        """
        pinned = self._policy.pinned
        return pinned is None or name == self._name or pinned[name].role == "agent"


def check_pinned(name: str, given_key: str | None, pinned: Mapping[str, LastingKey]) -> None:
    """Raise unless the key that the server gives for a site is the one that the operator has pinned."""
    if name not in pinned or lasting_key(pinned[name]) != given_key:
        raise InputError(f"the key given for {name} is not among its pinned --peers")


def lasting_key(key: LastingKey | None) -> str | None:
    """Return a key file's public key in hexadecimal, as it travels in `PublicKeys`."""
    return None if key is None else key.public_bytes.hex()
