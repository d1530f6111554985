"""Who belongs to the federation, and who of them can be heard. No sockets, and the time is passed in."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fedlsq.messages.events import NoticeEvent, SiteEvent
from fedlsq.messages.models import Hello, Ping, Pong, Refuse, Role
from fedlsq.messages.study import STUDY_MARK
from fedlsq.messages.text import name_some
from fedlsq.services.rounds.instructions import Outbox, Send
from fedlsq.services.rounds.policy import Policy, ping_interval
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import site_order
from fedlsq.solvers.releases import has_ability, too_old

# How long a closed connection may take to come back before the member counts as lost.
RECONNECT_GRACE = 3.0


class Claim(NamedTuple):
    """A second process wants a member's name. It is refused if the first answers this ping or a later one."""

    peer: bytes
    serial: int


@dataclass
class Member:
    """A direct child: an agent, or a relay and the sites below it."""

    name: str
    role: Role
    sites: dict[str, str]
    peer: bytes | None = None
    instance: str | None = None
    # Of the process that last said hello. None after a resume, until one has.
    abilities: frozenset[str] | None = None
    # When it counts as lost unless it is heard first.
    deadline: float | None = None
    lost: str | None = None
    lost_below: dict[str, str] = field(default_factory=dict)
    claim: Claim | None = None
    expelled: str | None = None

    def __str__(self) -> str:
        return f"{self.role} {self.name}"

    def is_as_in(self, hello: Hello) -> bool:
        return (self.instance, self.role, self.sites) == (hello.instance, hello.role, hello.sites)


class Membership:
    def __init__(self, policy: Policy, outbox: Outbox) -> None:
        self.policy = policy
        self.members: dict[str, Member] = {}
        self.dropped: list[str] = []
        # Once sealed, no new site is admitted and no site's rows may change.
        self.is_sealed = policy.is_study
        # Set whenever `absent()` may have changed; the reader clears it.
        self.has_changed = False
        self.serial = 0
        self._outbox = outbox
        self._by_peer: dict[bytes, Member] = {}
        self._next_ping = 0.0

    def save(self) -> dict[str, Any]:
        members = [{"name": m.name, "role": m.role, "sites": dict(m.sites)} for m in self.members.values()]
        return {"members": members, "dropped": list(self.dropped)}

    def restore(self, saved: dict[str, Any]) -> None:
        for entry in saved["members"]:
            lost = "it has not reconnected since the server restarted"
            self.members[entry["name"]] = Member(
                entry["name"], entry["role"], dict(entry["sites"]), lost=lost
            )
        self.dropped = list(saved["dropped"])
        if self.policy.sites and {*self.policy.sites} != (sites := {*self.fingerprints(), *self.dropped}):
            raise InputError(f"the checkpoint is from a run of other --sites: {name_some(sorted(sites))}")
        self.is_sealed = self.has_changed = True

    def at(self, peer: bytes) -> Member | None:
        return self._by_peer.get(peer)

    def fingerprints(self) -> dict[str, str]:
        sites = {site: mark for member in self.members.values() for site, mark in member.sites.items()}
        return {site: sites[site] for site in sorted(sites, key=site_order)}

    def twins(self) -> list[list[str]]:
        """Groups of sites with the same rows. For expected sites a fingerprint is only a password."""
        groups = defaultdict(list)
        for site, mark in self.fingerprints().items() if self.policy.expected is None else ():
            groups[mark].append(site)
        return [sites for sites in groups.values() if len(sites) > 1]

    def absent(self) -> dict[str, str]:
        """Each missing site, and why."""
        absent: dict[str, str] = {}
        for member in self.members.values():
            if member.lost is None:
                absent |= {site: why for site, why in member.lost_below.items() if site in member.sites}
            else:
                why = member.lost if member.role == "agent" else f"{member} was lost: {member.lost}"
                absent |= dict.fromkeys(member.sites, why)
        return absent

    def missing(self) -> list[str]:
        """Those who have yet to join, where their names are known."""
        names = self.policy.sites or self.policy.expected or self.policy.invited
        if not names or (self.is_sealed and not self.policy.is_study):
            return []
        here = {*self.members, *(site for member in self.members.values() for site in member.sites)}
        return [name for name in names if name not in here]

    def serving(self, sites: Collection[str] | None) -> dict[str, tuple[str, ...]]:
        """Each member that speaks for some of these sites, with those. None stands for all."""
        wanted = None if sites is None else set(sites)
        own = {
            m.name: tuple(s for s in m.sites if wanted is None or s in wanted) for m in self.members.values()
        }
        return {name: found for name, found in own.items() if found}

    @property
    def serves_study(self) -> bool:
        return any(STUDY_MARK in member.sites.values() for member in self.members.values())

    def objection_to(self, needs: Collection[str], names: Collection[str]) -> str | None:
        """Who is too old for a task. A relay answers for itself here, and checks its own children."""
        for need in needs:
            unable = [
                m
                for m in map(self.members.__getitem__, names)
                if m.abilities is not None and not has_ability(m.abilities, need)
            ]
            old = [f"{m}" if m.role == "agent" else f"{m} (for {name_some(list(m.sites))})" for m in unable]
            if old:
                return too_old(name_some(old), need)
        return None

    def hello(self, peer: bytes, hello: Hello, now: float) -> None:
        member = self.members.get(hello.name)
        if self.at(peer) not in (None, member):
            self.refuse(peer, f"{hello.role} {hello.name}", "its connection already has another name")
        elif member and member.peer == peer and member.is_as_in(hello):
            # Children repeat themselves when their parent is busy, so this must not add to its work.
            self._ping(member, now)
        elif member and member.peer and member.lost is None and hello.instance != member.instance:
            member.claim = Claim(peer, member.claim.serial if member.claim else self.serial + 1)
            self._ping(member, now)
        elif objection := self._objection(hello, member):
            self.refuse(peer, f"{hello.role} {hello.name}", objection)
        else:
            self._admit(peer, hello, member, now)

    def _objection(self, hello: Hello, member: Member | None) -> str | None:
        if hello.role == "agent" and list(hello.sites) != [hello.name]:
            return "an agent may speak for itself alone"
        if member is not None and hello.instance == member.expelled:
            return member.lost or "it was expelled from this run"
        if hello.sites.keys() <= set(self.dropped):
            return "it was dropped, and the run went on without it"
        if strangers := [site for site in hello.sites if self.policy.sites and site not in self.policy.sites]:
            return f"{strangers[0]} is not among the --sites of this run"
        if self.policy.is_study:
            return self._objection_in_study(hello, member)
        if member is None and (self.is_sealed or len(self.members) >= self.policy.children):
            return f"the federation is full: it has all {self.policy.children} of its agents"
        if self.policy.expected is not None and not hello.sites.items() <= self.policy.expected.items():
            return "this federation is closed to other agents"
        if member is not None and self.is_sealed:
            return self._difference(hello, member)
        for other in self.members.values():
            if other is not member and (shared := other.sites.keys() & hello.sites.keys()):
                return f"the name {min(shared)} is taken, by a site of {other}"
        return None

    def _objection_in_study(self, hello: Hello, member: Member | None) -> str | None:
        if single := [site for site, mark in hello.sites.items() if mark != STUDY_MARK]:
            return (
                "this server keeps a study, with many jobs, "
                f"and {name_some(single)} was started for a single run: "
                "to take part, start its agent with --study DIR"
            )
        for other in self.members.values():
            if (
                other is not member
                and other.lost is None
                and (shared := other.sites.keys() & hello.sites.keys())
            ):
                return f"the name {min(shared)} is taken, by a site of {other}"
        return None

    def _difference(self, hello: Hello, member: Member) -> str | None:
        for site in sorted((member.sites.keys() | hello.sites.keys()) - set(self.dropped)):
            if site not in hello.sites or site not in member.sites or hello.role != member.role:
                return f"it does not speak for the same sites as when the run began ({site})"
            if hello.sites[site] != member.sites[site]:
                return f"{site} has different rows than when the run began"
        return None

    def _admit(self, peer: bytes, hello: Hello, member: Member | None, now: float) -> None:
        if member is not None and hello.instance != member.instance:
            if member.lost is None:
                self.lose(member, "it restarted")
            member = self.members.get(hello.name)
        if self.policy.is_study:
            # A site may have moved to another relay while it was away.
            for other in list(self.members.values()):
                is_same = other is member and (other.role, other.sites) == (hello.role, hello.sites)
                if not is_same and (other is member or other.sites.keys() & hello.sites.keys()):
                    self._remove(other)
            member, self.has_changed = self.members.get(hello.name), True
        is_new = member is None
        if member is None:
            member = self.members[hello.name] = Member(hello.name, hello.role, dict(hello.sites))
            self._outbox.extend(SiteEvent(site=site, state="joined") for site in member.sites)
        self._unbind(member)
        member.peer, member.instance, member.abilities = peer, hello.instance, frozenset(hello.abilities)
        self._by_peer[peer] = member
        self._ping(member, now)
        is_complete = not self.missing() if self.policy.sites else len(self.members) == self.policy.children
        if is_complete and all(m.peer for m in self.members.values()):
            self.is_sealed = self.has_changed = True
        elif is_new and not is_complete and self.policy.expected is None and (missing := self.missing()):
            self._outbox.append(NoticeEvent(message=f"still waiting for {name_some(missing)}"))

    def pong(self, member: Member, pong: Pong) -> None:
        if member.claim is not None and pong.serial >= member.claim.serial:
            self.refuse(member.claim.peer, f"a second {member}", f"the name {member.name} is taken")
            member.claim = None
        self.has_changed |= member.lost is not None or pong.lost != member.lost_below
        member.deadline, member.lost, member.lost_below = None, None, pong.lost

    def unreachable(self, peer: bytes, now: float) -> None:
        if (member := self.at(peer)) is not None:
            self._unbind(member)
            grace = now + min(RECONNECT_GRACE, self.policy.round_timeout)
            member.deadline = min(grace, member.deadline or grace)

    def tick(self, now: float) -> None:
        """Silence is timed from a ping, so a server that was itself held up blames nobody."""
        for member in list(self.members.values()):
            if member.lost is None and member.deadline is not None and now >= member.deadline:
                silent = f"it was silent for {self.policy.round_timeout:g} s"
                self.lose(member, silent if member.peer else "its connection closed")
        if now >= self._next_ping:
            self._next_ping = now + ping_interval(self.policy.round_timeout)
            for member in self.members.values():
                self._ping(member, now)

    def lose(self, member: Member, reason: str) -> None:
        member.lost, member.claim, self.has_changed = reason, None, True
        if not self.is_sealed:
            self._remove(member)
            self._outbox.extend(SiteEvent(site=site, state="left", reason=reason) for site in member.sites)

    def expel(self, member: Member, reason: str) -> None:
        """Shut out this process. A new one under the same name may return."""
        if member.peer:
            self._outbox.append(Send(member.peer, Refuse(reason=reason)))
        self._unbind(member)
        member.expelled = member.instance
        self.lose(member, reason)

    def drop(self, site: str) -> None:
        self.dropped.append(site)
        self.has_changed = True
        for member in list(self.members.values()):
            if member.sites.pop(site, None) is not None and not member.sites:
                self.expel(member, "it was dropped, and the run went on without it")
                self._remove(member)

    def refuse(self, peer: bytes, who: str, reason: str) -> None:
        self._outbox.append(Send(peer, Refuse(reason=reason)))
        self._outbox.append(NoticeEvent(message=f"refused {who}: {reason}"))

    def _ping(self, member: Member, now: float) -> None:
        if member.peer:
            self.serial += 1
            member.deadline = member.deadline or now + self.policy.round_timeout
            self._outbox.append(
                Send(member.peer, Ping(serial=self.serial, round_timeout=self.policy.round_timeout))
            )

    def _unbind(self, member: Member) -> None:
        self._by_peer.pop(member.peer or b"", None)
        member.peer = member.claim = None

    def _remove(self, member: Member) -> None:
        self._unbind(member)
        del self.members[member.name]
