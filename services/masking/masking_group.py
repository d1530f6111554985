"""A site's checks on those among whom it hides: that there are enough of them, and that they are real."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from fedlsq.messages.masked import Peers, Roll
from fedlsq.messages.text import name_some
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.disclosure.traits import MIN_SITES, Traits
from fedlsq.solvers.errors import InputError


class LastingKey(Protocol):
    """The Curve25519 key in a key file."""

    @property
    def role(self) -> str: ...

    @property
    def public_bytes(self) -> bytes: ...

    @property
    def secret_bytes(self) -> bytes: ...


@dataclass(frozen=True)
class MaskPolicy:
    """What the site's operator demands."""

    is_required: bool = False
    own: LastingKey | None = None
    # The only sites to mask with. Without them, the server is trusted to pass on the real keys.
    pinned: Mapping[str, LastingKey] | None = None
    # Whether every pinned agent must take part.
    needs_all: bool = False
    # Whether the server may learn which of a matrix's columns share a row, which no mask hides.
    shows_pattern: bool = False


class MaskingGroup:
    def __init__(
        self,
        name: str,
        policy: MaskPolicy,
        warn: Callable[[str], None],
        is_strict: Callable[[], bool] = lambda: False,
    ) -> None:
        """While `is_strict`, a design that shows this site's own fit is refused, and not only warned of."""
        self._name, self._policy, self._warn, self._is_strict = name, policy, warn, is_strict
        self._members: frozenset[str] = frozenset()

    def check_members(self, peers: Peers) -> None:
        names, pinned = frozenset(peers.keys), self._policy.pinned
        if self._name not in names or len(names) < MIN_SITES:
            raise InputError(f"it masks only in a group of at least {MIN_SITES} sites that includes it")
        if self._members and self._members != names:
            raise InputError("the group of sites has changed, and two totals would give away the difference")
        if pinned is not None:
            for name in sorted(names - {self._name}):
                if name not in pinned or lasting_key(pinned[name]) != peers.keys[name].lasting:
                    raise InputError(f"the key given for {name} is not among its pinned --peers")
            if sum(map(self._counts, names)) < MIN_SITES:
                raise InputError(
                    f"it masks only in a group of at least {MIN_SITES} sites, and with --peers a relay's key "
                    "does not count as one"
                )
            absent = name_some([name for name in pinned if self._counts(name) and name not in names])
            if absent and self._policy.needs_all:
                raise InputError(
                    f"it masks with all of its --peers or not at all, and this run lacks {absent}"
                )
            if absent:
                self._warn(
                    f"this run lacks {absent} from --peers, and the totals of different groups can give "
                    "away a site's own sums: --all-peers refuses such a run"
                )
        self._members = names

    def check_design(self, design: str | None, own: Traits, roll: Roll | None) -> None:
        if roll is not None:
            if (roll.design, roll.traits.get(self._name), {*roll.traits}) != (design, own, {*self._members}):
                raise InputError("what the server says of this site to the others is not true")
            traits = {name: each for name, each in roll.traits.items() if self._counts(name)}
        else:
            # Nothing is known of the others. But one with no rows refuses, and then there is no total.
            own = Traits(has_rows=own.has_rows, values={c: v for c, v in own.values.items() if len(v) == 1})
            traits = {self._name: own}
        if sum(each.has_rows for each in traits.values()) < (1 if roll is None else MIN_SITES):
            cause = (
                "it has none itself, and this server does not say who has"
                if roll is None
                else "there are fewer"
            )
            raise InputError(f"it masks only among {MIN_SITES} sites that add rows, and {cause}")
        if design is not None:
            from fedlsq.shards.disclosure.exposure import exposures

            for exposure in exposures(design, [self._name], traits).values():
                if exposure.is_interaction and self._is_strict():
                    raise RefusalError("secure-sum", exposure.warning(self._name))
                self._warn(exposure.warning(self._name) + ", unless others share its values" * (roll is None))

    def _counts(self, name: str) -> bool:
        """Whoever runs the server often runs the relays too."""
        pinned = self._policy.pinned
        return pinned is None or name == self._name or pinned[name].role == "agent"


def lasting_key(key: LastingKey | None) -> str | None:
    return None if key is None else key.public_bytes.hex()
