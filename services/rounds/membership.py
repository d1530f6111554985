"""A parent's record of its children: who has been admitted, and who of them can still be heard."""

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
from fedlsq.solvers.releases import Ability, has_ability, too_old, upgrade_to

# How long a closed connection may take to come back before the member counts as lost.
RECONNECT_GRACE = 3.0


class NameClaim(NamedTuple):
    """The wish of a second process, at the connection `peer`, to take a member's name.

    It is refused if the member answers the ping numbered `serial`, or a later one, and so proves to be alive.
    """

    peer: bytes
    serial: int


@dataclass
class Member:
    """A direct child: an agent, or a relay and the sites below it."""

    name: str
    role: Role
    # The fingerprint of each site that it speaks for.
    sites: dict[str, str]
    # The routing id of its connection, while it has one.
    peer: bytes | None = None
    # The random id and the abilities of the process that last said hello. After a resume both are None,
    # until one has.
    instance: str | None = None
    abilities: frozenset[str] | None = None
    # When it counts as lost unless it is heard first.
    deadline: float | None = None
    # Why it is lost, or None while it is not.
    lost: str | None = None
    # For a relay: the sites below it that it reports as missing, and why.
    lost_below: dict[str, str] = field(default_factory=dict)
    claim: NameClaim | None = None
    # The `instance` of a process that has been shut out.
    expelled: str | None = None

    def __str__(self) -> str:
        return f"{self.role} {self.name}"

    def matches(self, hello: Hello) -> bool:
        """Whether a hello comes from the same process as before, and speaks for the same sites."""
        return (self.instance, self.role, self.sites) == (hello.instance, hello.role, hello.sites)


class Membership:
    """Admits or refuses children, pings them, and notices when they are lost or come back.

    A single run admits new children until it has all that it expects, and is then sealed. A study counts as
    sealed from the start, but its sites may come and go. What to do about a loss is for `ParentLogic` to
    decide.
    """

    def __init__(self, policy: Policy, outbox: Outbox) -> None:
        self.policy = policy
        self.members: dict[str, Member] = {}
        self.dropped: list[str] = []
        # Rounds can begin once this is set. A single run then admits no new site, and no change of rows.
        self.is_sealed = policy.is_study
        # Set whenever `absent()` may have changed; the reader clears it.
        self.has_changed = False
        # The number of the latest ping to any member.
        self.serial = 0
        self._outbox = outbox
        self._members_by_peer: dict[bytes, Member] = {}
        self._next_ping = 0.0

    def save(self) -> dict[str, Any]:
        """Return what a checkpoint keeps of the membership."""
        members = [{"name": m.name, "role": m.role, "sites": dict(m.sites)} for m in self.members.values()]
        return {"members": members, "dropped": list(self.dropped)}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the members from a checkpoint. Each counts as lost until it reconnects."""
        lost = "it has not reconnected since the server restarted"
        for entry in saved["members"]:
            name = entry["name"]
            self.members[name] = Member(name, entry["role"], dict(entry["sites"]), lost=lost)
        self.dropped = list(saved["dropped"])
        sites = {*self.fingerprints(), *self.dropped}
        if self.policy.sites and set(self.policy.sites) != sites:
            raise InputError(f"the checkpoint is from a run of other --sites: {name_some(sorted(sites))}")
        self.is_sealed = self.has_changed = True

    def at(self, peer: bytes) -> Member | None:
        """Return the member whose connection has this routing id, if there is one."""
        return self._members_by_peer.get(peer)

    def fingerprints(self) -> dict[str, str]:
        """Return the fingerprint of every member's sites, in the order in which sums are taken."""
        sites = {
            site: fingerprint
            for member in self.members.values()
            for site, fingerprint in member.sites.items()
        }
        return {site: sites[site] for site in sorted(sites, key=site_order)}

    def twins(self) -> list[list[str]]:
        """Return the groups of sites that have the same fingerprint, and so the same rows."""
        if self.policy.expected is not None:
            # In a local run the fingerprint is a shared secret, which says nothing of the rows.
            return []
        groups = defaultdict(list)
        for site, fingerprint in self.fingerprints().items():
            groups[fingerprint].append(site)
        return [sites for sites in groups.values() if len(sites) > 1]

    def absent(self) -> dict[str, str]:
        """Return the sites that have joined but are lost at present, each with the reason."""
        absent: dict[str, str] = {}
        for member in self.members.values():
            if member.lost is None:
                absent |= {site: why for site, why in member.lost_below.items() if site in member.sites}
            else:
                why = member.lost if member.role == "agent" else f"{member} was lost: {member.lost}"
                absent |= dict.fromkeys(member.sites, why)
        return absent

    def missing(self) -> list[str]:
        """Return the names of those who have yet to join, as far as the policy knows names."""
        names = self.policy.sites or self.policy.expected or self.policy.invited
        if not names or (self.is_sealed and not self.policy.is_study):
            return []
        here = {*self.members, *(site for member in self.members.values() for site in member.sites)}
        return [name for name in names if name not in here]

    def serving(self, sites: Collection[str] | None) -> dict[str, tuple[str, ...]]:
        """Map each member that speaks for some of `sites` to those sites. None stands for all sites."""
        wanted = None if sites is None else set(sites)
        served = {}
        for member in self.members.values():
            own = tuple(site for site in member.sites if wanted is None or site in wanted)
            if own:
                served[member.name] = own
        return served

    @property
    def serves_study(self) -> bool:
        """Whether any member speaks for a site that was started for a study."""
        return any(STUDY_MARK in member.sites.values() for member in self.members.values())

    def objection_to(self, needs: Collection[str], names: Collection[str]) -> str | None:
        """Return an error message if any of the named members lacks an ability that a task needs.

        A relay is judged by its own release here, and checks its children itself.
        """
        for need in needs:
            unable = []
            for name in names:
                member = self.members[name]
                if member.abilities is None or has_ability(member.abilities, need):
                    continue
                if member.role == "agent":
                    unable.append(str(member))
                else:
                    unable.append(f"{member} (for {name_some(list(member.sites))})")
            if unable:
                return too_old(name_some(unable), need)
        return None

    def hello(self, peer: bytes, hello: Hello, now: float) -> None:
        """Answer a hello: admit its sender, refuse it, or first find out whether its name is still in use."""
        member = self.members.get(hello.name)
        if self.at(peer) not in (None, member):
            self.refuse(peer, f"{hello.role} {hello.name}", "its connection already has another name")
        elif member and member.peer == peer and member.matches(hello):
            # Children repeat themselves when their parent is busy, so this must not add to its work.
            self._ping(member, now)
        elif member and member.peer and member.lost is None and hello.instance != member.instance:
            # Either the member has restarted, or two processes have one name. A ping will tell which.
            serial = member.claim.serial if member.claim else self.serial + 1
            member.claim = NameClaim(peer, serial)
            self._ping(member, now)
        elif objection := self._objection(hello, member):
            self.refuse(peer, f"{hello.role} {hello.name}", objection)
        else:
            self._admit(peer, hello, member, now)

    def _objection(self, hello: Hello, member: Member | None) -> str | None:
        """Return why a hello must be refused, or None. `member` is the member of that name, if any."""
        if hello.role == "agent" and list(hello.sites) != [hello.name]:
            return "an agent may speak for itself alone"
        if member is not None and hello.instance == member.expelled:
            return member.lost or "it was expelled from this run"
        if hello.sites.keys() <= set(self.dropped):
            return "it was dropped, and the run went on without it"
        if self.policy.sites:
            for site in hello.sites:
                if site not in self.policy.sites:
                    return f"{site} is not among the --sites of this run"
        if self.policy.is_study:
            return self._objection_in_study(hello, member)
        if member is None and (self.is_sealed or len(self.members) >= self.policy.children):
            return f"the federation is full: it has all {self.policy.children} of its agents"
        if self.policy.expected is not None and not hello.sites.items() <= self.policy.expected.items():
            return "this federation is closed to other agents"
        if member is not None and self.is_sealed:
            return self._objection_to_return(hello, member)
        return _name_clash(hello, [other for other in self.members.values() if other is not member])

    def _objection_in_study(self, hello: Hello, member: Member | None) -> str | None:
        """Say why a peer may not join this study, or return None if it may."""
        for_single_run = [site for site, fingerprint in hello.sites.items() if fingerprint != STUDY_MARK]
        if for_single_run and not has_ability(frozenset(hello.abilities), Ability.STUDY):
            return (
                f"this server keeps a study, and {hello.name} is too old to take part in one: "
                f"{upgrade_to('0.2')}, and start each site's agent with --study DIR"
            )
        if for_single_run:
            return (
                "this server keeps a study, with many jobs, "
                f"and {name_some(for_single_run)} was started for a single run: "
                "to take part, start its agent with --study DIR"
            )
        # A lost member does not keep its sites' names, since they may return through another.
        present = [other for other in self.members.values() if other is not member and other.lost is None]
        return _name_clash(hello, present)

    def _objection_to_return(self, hello: Hello, member: Member) -> str | None:
        """Return why a member may not come back into a sealed run: its sites or rows have changed."""
        for site in sorted((member.sites.keys() | hello.sites.keys()) - set(self.dropped)):
            if site not in hello.sites or site not in member.sites or hello.role != member.role:
                return f"it does not speak for the same sites as when the run began ({site})"
            if hello.sites[site] != member.sites[site]:
                return f"{site} has different rows than when the run began"
        return None

    def _admit(self, peer: bytes, hello: Hello, member: Member | None, now: float) -> None:
        """Make the sender of a hello a member, or give the `member` of that name its new connection."""
        if member is not None and hello.instance != member.instance and member.lost is None:
            self.lose(member, "it restarted")
        if self.policy.is_study:
            self._remove_superseded(hello)
            self.has_changed = True
        # Either step above may have removed the member.
        member = self.members.get(hello.name)
        is_new = member is None
        if member is None:
            member = self.members[hello.name] = Member(hello.name, hello.role, dict(hello.sites))
            self._outbox.extend(SiteEvent(site=site, state="joined") for site in member.sites)
        self._forget_connection(member)
        member.peer = peer
        member.instance = hello.instance
        member.abilities = frozenset(hello.abilities)
        self._members_by_peer[peer] = member
        self._ping(member, now)
        if self._has_everyone():
            if all(each.peer for each in self.members.values()):
                self.is_sealed = self.has_changed = True
        elif is_new and self.policy.expected is None:
            missing = self.missing()
            if missing:
                self._outbox.append(NoticeEvent(message=f"still waiting for {name_some(missing)}"))

    def _remove_superseded(self, hello: Hello) -> None:
        """Remove a study's members that a hello contradicts, as when a site has moved to another relay."""
        for member in list(self.members.values()):
            if member.name == hello.name:
                is_superseded = (member.role, member.sites) != (hello.role, hello.sites)
            else:
                is_superseded = not member.sites.keys().isdisjoint(hello.sites)
            if is_superseded:
                self._remove(member)

    def _has_everyone(self) -> bool:
        if self.policy.sites:
            return not self.missing()
        return len(self.members) == self.policy.children

    def pong(self, member: Member, pong: Pong) -> None:
        """Note that a member is alive, and refuse any second process that has claimed its name."""
        if member.claim is not None and pong.serial >= member.claim.serial:
            self.refuse(member.claim.peer, f"a second {member}", f"the name {member.name} is taken")
            member.claim = None
        if member.lost is not None or pong.lost != member.lost_below:
            self.has_changed = True
        member.deadline = None
        member.lost = None
        member.lost_below = pong.lost

    def unreachable(self, peer: bytes, now: float) -> None:
        """Note that a connection has closed. Its member is lost unless it reconnects soon."""
        member = self.at(peer)
        if member is not None:
            self._forget_connection(member)
            grace = now + min(RECONNECT_GRACE, self.policy.round_timeout)
            member.deadline = min(grace, member.deadline or grace)

    def tick(self, now: float) -> None:
        """Mark the members whose deadline has passed as lost, and send the pings that are due.

        Silence is timed from a ping, so a server that was itself held up blames nobody.
        """
        for member in list(self.members.values()):
            if member.lost is None and member.deadline is not None and now >= member.deadline:
                silent = f"it was silent for {self.policy.round_timeout:g} s"
                self.lose(member, silent if member.peer else "its connection closed")
        if now >= self._next_ping:
            self._next_ping = now + ping_interval(self.policy.round_timeout)
            for member in self.members.values():
                self._ping(member, now)

    def lose(self, member: Member, reason: str) -> None:
        """Mark a member as lost. Before the membership is sealed, it just leaves and frees its place."""
        member.lost = reason
        member.claim = None
        self.has_changed = True
        if not self.is_sealed:
            self._remove(member)
            self._outbox.extend(SiteEvent(site=site, state="left", reason=reason) for site in member.sites)

    def expel(self, member: Member, reason: str) -> None:
        """Shut out a member's present process. A new process under the same name may return."""
        if member.peer:
            self._outbox.append(Send(member.peer, Refuse(reason=reason)))
        self._forget_connection(member)
        member.expelled = member.instance
        self.lose(member, reason)

    def drop(self, site: str) -> None:
        """Remove a site for the rest of the run, and with it a member that has no other site."""
        self.dropped.append(site)
        self.has_changed = True
        for member in list(self.members.values()):
            if site not in member.sites:
                continue
            del member.sites[site]
            if not member.sites:
                self.expel(member, "it was dropped, and the run went on without it")
                self._remove(member)

    def refuse(self, peer: bytes, who: str, reason: str) -> None:
        """Tell a peer why it may not take part, and log that. `who` names it in the log."""
        self._outbox.append(Send(peer, Refuse(reason=reason)))
        self._outbox.append(NoticeEvent(message=f"refused {who}: {reason}"))

    def _ping(self, member: Member, now: float) -> None:
        if member.peer:
            self.serial += 1
            member.deadline = member.deadline or now + self.policy.round_timeout
            self._outbox.append(
                Send(member.peer, Ping(serial=self.serial, round_timeout=self.policy.round_timeout))
            )

    def _forget_connection(self, member: Member) -> None:
        self._members_by_peer.pop(member.peer or b"", None)
        member.peer = member.claim = None

    def _remove(self, member: Member) -> None:
        self._forget_connection(member)
        del self.members[member.name]


def _name_clash(hello: Hello, others: list[Member]) -> str | None:
    """Return an objection if a hello speaks for a site that one of the other members already has."""
    for other in others:
        shared = other.sites.keys() & hello.sites.keys()
        if shared:
            return f"the name {min(shared)} is taken, by a site of {other}"
    return None
