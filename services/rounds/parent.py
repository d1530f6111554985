"""A parent's logic, in a server or a relay: messages and the time go in, and instructions come out."""

from collections.abc import Iterable
from dataclasses import dataclass

from fedlsq.messages.codec import BadMessageError, VersionError
from fedlsq.messages.events import NoticeEvent, SiteEvent, SiteStatus
from fedlsq.messages.models import Failure, Hello, Message, Pong, Reply, Ticket
from fedlsq.messages.shares import to_task
from fedlsq.messages.text import name_some
from fedlsq.services.rounds.barrier import RoundBarrier
from fedlsq.services.rounds.instructions import Finish, Outbox, Release, Send
from fedlsq.services.rounds.membership import Member, Membership
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.solvers.errors import FederationError, InputError, SitesError
from fedlsq.solvers.exchange import Request, Survey, site_order

_MAX_BAD_MESSAGES = 3
# An agent that one request keeps crashing, and that is restarted each time, would hold a round for ever.
_MAX_LOSSES = 10
_HEARING_SECONDS = 10.0


@dataclass
class _Debt:
    """One member's part in the open round."""

    asked_at: float
    # The last ping sent before the request. A pong to a later one tells whether the request arrived.
    after_serial: int = 0
    seconds_present: float = 0.0
    bad_messages: int = 0


class ParentLogic:
    def __init__(self, policy: Policy, epoch: str, now: float) -> None:
        self.policy = policy
        self.outbox = Outbox()
        self.membership = Membership(policy, self.outbox)
        self.absent: dict[str, str] = {}
        self._epoch = epoch
        self._number = 0
        self._started = self._last_tick = self._declined_at = now
        self._query: Request | Survey | None = None
        self._barrier: RoundBarrier | None = None
        self._sites: tuple[str, ...] = ()
        self._asked: dict[str, tuple[str, ...]] = {}
        self._debts: dict[str, _Debt] = {}
        self._losses: dict[str, int] = {}
        self._absent_since: dict[str, float] = {}
        # After a resume every site is missing at first, which is no fault, whatever the policy.
        self._not_yet_back: set[str] = set()
        self._reply_seconds: dict[str, float] = {}

    def restore(self, saved: dict[str, object], now: float) -> None:
        self.membership.restore(saved)
        self.absent = self.membership.absent()
        self._absent_since = dict.fromkeys(self.absent, now)
        self._not_yet_back = set(self.absent)
        wait = f"waiting up to {self.policy.rejoin_timeout:g} s for {name_some(list(self.absent))} to return"
        self.outbox.append(NoticeEvent(message=wait))

    def open(self, query: Request | Survey, now: float) -> None:
        """Start a round, in place of any open one, as soon as the federation is complete."""
        self._query, self._barrier = query, None
        self._review(now)

    def abandon(self) -> None:
        self._query = self._barrier = None

    def drop(self, sites: Iterable[str]) -> None:
        """Go on without these sites. An open round is asked again, of the rest."""
        for site in sites:
            if site not in self.membership.dropped:
                self.membership.drop(site)
                self._barrier = None
                if self._absent_since.pop(site, None) is not None:
                    self.outbox.append(SiteEvent(site=site, state="dropped", reason=self.absent.pop(site)))

    def away(self) -> set[str]:
        """The sites that cannot be asked now."""
        return {*self.absent, *self.membership.missing()}

    def receive(self, peer: bytes, message: Message, now: float) -> None:
        member = self.membership.at(peer)
        if type(message) is Reply and member is not None:
            if self._on_reply(peer, member, message, now):
                return
        elif isinstance(message, Hello):
            self.membership.hello(peer, message, now)
            if self.policy.is_study and self._asked != self.membership.serving(self._sites):
                self._barrier = None
        elif not isinstance(message, (Reply, Pong, Failure)):
            self.reject(peer, "a peer", BadMessageError(f"a child may not send {message.type}"), now)
        elif member is None:
            # Its link broke and came back under a new id. It will say hello, and be asked again.
            return
        elif isinstance(message, Pong):
            self._on_pong(member, message)
        elif isinstance(message, Failure) and self._barrier is not None:
            if not self._barrier.failures:
                self._declined_at = now
            self._barrier.decline(member.name, message)
        self._review(now)

    def reject(self, peer: bytes, sender: str, error: BadMessageError, now: float) -> None:
        """Note a message that broke the protocol. `sender` describes a peer that has no name."""
        member = self.membership.at(peer)
        if member is None and isinstance(error, VersionError):
            self.membership.refuse(peer, sender, f"{error}: run the same release of fedlsq on both")
            return
        self.outbox.append(NoticeEvent(message=f"ignored a bad message from {member or sender}: {error}"))
        if member is not None and (debt := self._debts.get(member.name)):
            debt.bad_messages += 1
            if debt.bad_messages >= _MAX_BAD_MESSAGES:
                debt.bad_messages = 0
                self.membership.expel(member, f"it kept sending bad messages: {error}")
        self._review(now)

    def unreachable(self, peer: bytes, now: float) -> None:
        self.membership.unreachable(peer, now)

    def tick(self, now: float) -> None:
        self.membership.tick(now)
        elapsed, self._last_tick = now - self._last_tick, now
        for name in self._barrier.owing if self._barrier else ():
            self._charge(self.membership.members[name], min(elapsed, now - self._debts[name].asked_at))
        is_late = not self.membership.is_sealed and now - self._started >= self.policy.join_timeout
        if is_late and not (self.policy.on_drop is None and self.membership.serves_study):
            self._fail(FederationError(self._join_failure()))
        self._review(now)

    def site_statuses(self, rows: dict[str, int], now: float) -> list[SiteStatus]:
        statuses = []
        for member in self.membership.members.values():
            is_owing = self._barrier is not None and member.name in self._barrier.owing
            for site in member.sites:
                since = self._absent_since.get(site, self._debts[member.name].asked_at if is_owing else None)
                status = SiteStatus(
                    name=site,
                    state="lost" if site in self.absent else "computing" if is_owing else "idle",
                    via=member.name if member.role == "relay" else None,
                    rows=rows.get(site),
                    reply_seconds=self._reply_seconds.get(member.name),
                    waiting_seconds=None if since is None else now - since,
                    seconds_left=self._seconds_left(site, now),
                )
                statuses.append(status)
        return statuses + [SiteStatus(name=site, state="dropped") for site in self.membership.dropped]

    def _join_failure(self) -> str:
        joined, missing = list(self.membership.fingerprints()), self.membership.missing()
        count = len(joined if self.policy.sites else self.membership.members)
        text = f"only {count} of {len(self.policy.sites) or self.policy.children} agents joined within "
        text += f"{self.policy.join_timeout:g} s{f' ({name_some(joined)})' if joined else ''}"
        return text + (f"; missing: {name_some(missing)}" if missing else "")

    def _seconds_left(self, site: str, now: float) -> float | None:
        is_awaited = self.policy.on_drop is OnDrop.WAIT or site in self._not_yet_back
        if site not in self._absent_since or not is_awaited:
            return None
        return max(self._absent_since[site] + self.policy.rejoin_timeout - now, 0.0)

    def _on_pong(self, member: Member, pong: Pong) -> None:
        self.membership.pong(member, pong)
        barrier = self._barrier
        if barrier is None or member.name not in barrier.owing:
            return
        # Links keep order, so if it is not at work on the round, the request or the reply was lost.
        if pong.serial > self._debts[member.name].after_serial and pong.working_on != barrier.task.ticket:
            self._ask(member, barrier)

    def _on_reply(self, peer: bytes, member: Member, reply: Reply, now: float) -> bool:
        """Whether the round only goes on waiting for the others, so that there is nothing to review."""
        barrier = self._barrier
        try:
            if barrier is not None and barrier.deliver(member.name, reply):
                self._reply_seconds[member.name] = now - self._debts[member.name].asked_at
                return barrier.only_waits
        except BadMessageError as error:
            self.reject(peer, str(member), error, now)
        return False

    def _ask(self, member: Member, barrier: RoundBarrier) -> None:
        self._debts[member.name].after_serial = self.membership.serial
        if member.peer:
            self.outbox.append(Send(member.peer, barrier.task))

    def _charge(self, member: Member, seconds: float) -> None:
        """The round's deadline. It runs only while the member is there to compute."""
        debt = self._debts[member.name]
        if member.lost is None and not member.lost_below:
            debt.seconds_present += seconds
        # A relay gets longer, so that it can name the slow site below it first.
        limit = self.policy.compute_timeout * (2 if member.role == "relay" else 1)
        if debt.seconds_present >= limit:
            debt.seconds_present = 0.0
            self.membership.expel(member, f"it did not finish a round within {limit:g} s (--compute-timeout)")

    def _review(self, now: float) -> None:
        if not self.membership.is_sealed:
            return
        if self.membership.has_changed:
            self._note_absences(now)
        if self._barrier is not None and self._barrier.failures:
            self._hear_out(self._barrier, now)
            return
        if self.absent and self.policy.on_drop is not None:
            self._apply_policy(now)
        if self._query is not None:
            self._advance(self._query, now)

    def _hear_out(self, barrier: RoundBarrier, now: float) -> None:
        """One refusal ends the round, but only once the others have had time to refuse too."""
        members = self.membership.members
        is_owed = any(members[name].lost is None and not members[name].lost_below for name in barrier.owing)
        if not is_owed or now - self._declined_at >= min(_HEARING_SECONDS, self.policy.round_timeout):
            names = sorted(barrier.failures, key=site_order)
            self._fail(SitesError({str(members[name]): barrier.failures[name] for name in names}))

    def _note_absences(self, now: float) -> None:
        self.membership.has_changed = False
        before, self.absent = self.absent, self.membership.absent()
        for site in [site for site in before if site not in self.absent]:
            del self._absent_since[site]
            self._not_yet_back.discard(site)
            if site not in self.membership.missing():
                self.outbox.append(SiteEvent(site=site, state="back"))
        for site in [site for site in self.absent if site not in before]:
            self._absent_since[site] = now
            self._losses[site] = self._losses.get(site, 0) + 1
            self.outbox.append(SiteEvent(site=site, state="lost", reason=self.absent[site]))
            if self.policy.on_drop is OnDrop.WAIT:
                wait = f"waiting up to {self.policy.rejoin_timeout:g} s for {site} to return"
                self.outbox.append(NoticeEvent(message=wait))

    def _apply_policy(self, now: float) -> None:
        policy = self.policy
        for site, since in list(self._absent_since.items()):
            cause = f"agent {site} was lost: {self.absent[site]}"
            if self._losses.get(site, 0) >= _MAX_LOSSES:
                cause += f"; that makes {_MAX_LOSSES} times in one round"
            elif policy.on_drop is OnDrop.WAIT or site in self._not_yet_back:
                if now - since < policy.rejoin_timeout:
                    continue
                cause += f", and it did not return within {policy.rejoin_timeout:g} s"
            # Counting every missing site keeps an outage at the server from dropping them one by one.
            left = len(self.membership.fingerprints()) - len(self.absent)
            if policy.on_drop is OnDrop.CONTINUE and left >= policy.min_agents:
                self.drop([site])
                continue
            if policy.on_drop is OnDrop.CONTINUE:
                cause += f"; that leaves {left}, and --min-agents is {policy.min_agents}"
            elif others := [other for other in self.absent if other != site]:
                cause += f"; also missing: {name_some(others)}"
            self._fail(FederationError(cause))
            return

    def _advance(self, query: Request | Survey, now: float) -> None:
        if self._barrier is None:
            self._asked = self.membership.serving(None if query.scope is None else query.scope.sites)
        # Checked at every step, since a site may restart under another release in the middle of a round.
        if objection := self.membership.objection_to(query.needs, self._asked):
            self._fail(InputError(objection))
            return
        if self._barrier is None:
            self._sites = tuple(
                sorted((site for own in self._asked.values() for site in own), key=site_order)
            )
            if self.policy.is_study and query.scope and len(self._sites) < len(query.scope.sites):
                return
            self._number += 1
            task = to_task(query, Ticket(epoch=self._epoch, number=self._number), self.membership.dropped)
            self._barrier, self._debts = RoundBarrier(query, task, self._asked), {}
        barrier = self._barrier
        for name in barrier.invite():
            self._debts[name] = _Debt(now)
            self._ask(self.membership.members[name], barrier)
        if barrier.is_complete:
            self._query = self._barrier = None
            self._losses.clear()
            self.outbox.append(Release(barrier.total(), self._sites, tuple(barrier.task.dropped)))

    def _fail(self, error: FederationError | InputError) -> None:
        self.abandon()
        self.outbox.append(Finish(error))
