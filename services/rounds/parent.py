"""A parent's logic, in a server or a relay: messages and the time go in, and instructions come out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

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

# A member that sends this many bad messages in one round is expelled.
_MAX_BAD_MESSAGES = 3
# An agent that one request keeps crashing, and that is restarted each time, would hold a round for ever.
_MAX_LOSSES = 10
# After one member has refused a round, the others have this long to refuse it too.
_MORE_REFUSALS_SECONDS = 10.0


@dataclass
class _Assignment:
    """What is known of one member's work on the open round."""

    asked_at: float
    # The last ping sent before the request. A pong to a later one tells whether the request arrived.
    after_serial: int = 0
    compute_seconds: float = 0.0
    bad_messages: int = 0


class ParentLogic:
    """Runs the rounds of a server or a relay, and applies the policy when sites are lost.

    `open` starts a round, which ends with a `Release` or a `Finish` in `outbox`. The caller passes in what
    arrives, calls `tick` regularly, and carries out the outbox's instructions after each call. `epoch` goes
    into every ticket, and must be new for each process.
    """

    def __init__(self, policy: Policy, epoch: str, now: float) -> None:
        self.policy = policy
        self.outbox = Outbox()
        self.membership = Membership(policy, self.outbox)
        # The sites that are lost at present, each with the reason.
        self.absent: dict[str, str] = {}
        self._epoch = epoch
        self._round_number = 0
        self._started = self._last_tick = self._first_refusal_at = now
        # The open round. A query without a barrier has yet to be sent, or is to be sent again.
        self._query: Request | Survey | None = None
        self._barrier: RoundBarrier | None = None
        # The sites that the round is for, and the same sites by the member that speaks for them.
        self._sites: tuple[str, ...] = ()
        self._asked: dict[str, tuple[str, ...]] = {}
        self._assignments: dict[str, _Assignment] = {}
        # How often each site has been lost since the last complete round.
        self._losses: dict[str, int] = {}
        self._absent_since: dict[str, float] = {}
        # After a resume every site is missing at first, which is no fault, whatever the policy.
        self._not_yet_back: set[str] = set()
        self._reply_seconds: dict[str, float] = {}

    def restore(self, saved: dict[str, object], now: float) -> None:
        """Take the membership from a checkpoint, and begin to wait for its sites to return."""
        self.membership.restore(saved)
        self.absent = self.membership.absent()
        self._absent_since = dict.fromkeys(self.absent, now)
        self._not_yet_back = set(self.absent)
        wait = f"waiting up to {self.policy.rejoin_timeout:g} s for {name_some(list(self.absent))} to return"
        self.outbox.append(NoticeEvent(message=wait))

    def open(self, query: Request | Survey, now: float) -> None:
        """Start a round, in place of any open one, as soon as the federation is complete."""
        self._query = query
        self._barrier = None
        self._review(now)

    def abandon(self) -> None:
        """Give up the open round. Replies to it are ignored from now on."""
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
        """Return the sites that cannot be asked now, because they are lost or have yet to join."""
        return {*self.absent, *self.membership.missing()}

    def receive(self, peer: bytes, message: Message, now: float) -> None:
        """Act on a message from the connection with the routing id `peer`."""
        member = self.membership.at(peer)
        if type(message) is Reply and member is not None:
            is_only_waiting = self._on_reply(peer, member, message, now)
            if is_only_waiting:
                return
        elif isinstance(message, Hello):
            self.membership.hello(peer, message, now)
            if self.policy.is_study and self._asked != self.membership.serving(self._sites):
                # A site now answers through another member, so the round must be sent again.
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
                self._first_refusal_at = now
            self._barrier.decline(member.name, message)
        self._review(now)

    def reject(self, peer: bytes, sender: str, error: BadMessageError, now: float) -> None:
        """Note a message that broke the protocol. `sender` describes a peer that has no name."""
        member = self.membership.at(peer)
        if member is None and isinstance(error, VersionError):
            self.membership.refuse(peer, sender, f"{error}: run the same release of fedlsq on both")
            return
        self.outbox.append(NoticeEvent(message=f"ignored a bad message from {member or sender}: {error}"))
        if member is not None and member.name in self._assignments:
            assignment = self._assignments[member.name]
            assignment.bad_messages += 1
            if assignment.bad_messages >= _MAX_BAD_MESSAGES:
                assignment.bad_messages = 0
                self.membership.expel(member, f"it kept sending bad messages: {error}")
        self._review(now)

    def unreachable(self, peer: bytes, now: float) -> None:
        """Note that a message could not be sent because its connection has closed."""
        self.membership.unreachable(peer, now)

    def tick(self, now: float) -> None:
        """Send the pings that are due, and act on every deadline that has passed."""
        self.membership.tick(now)
        elapsed = now - self._last_tick
        self._last_tick = now
        if self._barrier is not None:
            for name in self._barrier.owing:
                since_asked = now - self._assignments[name].asked_at
                self._count_compute_time(self.membership.members[name], min(elapsed, since_asked))
        if not self.membership.is_sealed and now - self._started >= self.policy.join_timeout:
            # The relay of a study waits for its sites without a limit.
            is_study_relay = self.policy.on_drop is None and self.membership.serves_study
            if not is_study_relay:
                self._fail(FederationError(self._join_failure()))
        self._review(now)

    def site_statuses(self, rows: dict[str, int], now: float) -> list[SiteStatus]:
        """Describe every site for the monitors. `rows` holds the sites' numbers of rows, where known."""
        statuses = [
            self._site_status(member, site, rows.get(site), now)
            for member in self.membership.members.values()
            for site in member.sites
        ]
        return statuses + [SiteStatus(name=site, state="dropped") for site in self.membership.dropped]

    def _site_status(self, member: Member, site: str, rows: int | None, now: float) -> SiteStatus:
        state: Literal["idle", "computing", "lost"]
        if site in self.absent:
            state = "lost"
            waiting_seconds = now - self._absent_since[site]
        elif self._barrier is not None and member.name in self._barrier.owing:
            state = "computing"
            waiting_seconds = now - self._assignments[member.name].asked_at
        else:
            state = "idle"
            waiting_seconds = None
        return SiteStatus(
            name=site,
            state=state,
            via=member.name if member.role == "relay" else None,
            rows=rows,
            reply_seconds=self._reply_seconds.get(member.name),
            waiting_seconds=waiting_seconds,
            seconds_left=self._seconds_left(site, now),
        )

    def _join_failure(self) -> str:
        """Return the error message for a federation that was not complete in time."""
        joined = list(self.membership.fingerprints())
        if self.policy.sites:
            count = f"{len(joined)} of {len(self.policy.sites)}"
        else:
            count = f"{len(self.membership.members)} of {self.policy.children}"
        text = f"only {count} agents joined within {self.policy.join_timeout:g} s"
        if joined:
            text += f" ({name_some(joined)})"
        missing = self.membership.missing()
        if missing:
            text += f"; missing: {name_some(missing)}"
        return text

    def _seconds_left(self, site: str, now: float) -> float | None:
        """Return how much longer a lost site is waited for, or None if it is not being waited for."""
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
        if (
            pong.serial > self._assignments[member.name].after_serial
            and pong.working_on != barrier.task.ticket
        ):
            self._ask(member, barrier)

    def _on_reply(self, peer: bytes, member: Member, reply: Reply, now: float) -> bool:
        """Hand a reply to the barrier, and return whether the round now only waits for other replies.

        That is the case for most replies, and the caller can then skip the review.
        """
        barrier = self._barrier
        try:
            if barrier is not None and barrier.deliver(member.name, reply):
                self._reply_seconds[member.name] = now - self._assignments[member.name].asked_at
                return barrier.is_only_waiting
        except BadMessageError as error:
            self.reject(peer, str(member), error, now)
        return False

    def _ask(self, member: Member, barrier: RoundBarrier) -> None:
        self._assignments[member.name].after_serial = self.membership.serial
        if member.peer:
            self.outbox.append(Send(member.peer, barrier.task))

    def _count_compute_time(self, member: Member, seconds: float) -> None:
        """Add to a member's time on this round, and expel it once that reaches --compute-timeout.

        Time does not count while the member, or a site below it, is lost.
        """
        assignment = self._assignments[member.name]
        if member.lost is None and not member.lost_below:
            assignment.compute_seconds += seconds
        # A relay gets longer, so that it can name the slow site below it first.
        limit = self.policy.compute_timeout * (2 if member.role == "relay" else 1)
        if assignment.compute_seconds >= limit:
            assignment.compute_seconds = 0.0
            self.membership.expel(member, f"it did not finish a round within {limit:g} s (--compute-timeout)")

    def _review(self, now: float) -> None:
        """Take the steps that the latest changes call for: report losses, apply the policy, go on asking."""
        if not self.membership.is_sealed:
            return
        if self.membership.has_changed:
            self._note_absences(now)
        if self._barrier is not None and self._barrier.failures:
            self._fail_once_all_have_answered(self._barrier, now)
            return
        if self.absent and self.policy.on_drop is not None:
            self._apply_drop_policy(now)
        if self._query is not None:
            self._advance(self._query, now)

    def _fail_once_all_have_answered(self, barrier: RoundBarrier, now: float) -> None:
        """End a round that a member has refused, once the others have answered or have had time to.

        The wait lets one error name every site that refuses.
        """
        members = self.membership.members
        may_hear_more = any(
            members[name].lost is None and not members[name].lost_below for name in barrier.owing
        )
        longest_wait = min(_MORE_REFUSALS_SECONDS, self.policy.round_timeout)
        if not may_hear_more or now - self._first_refusal_at >= longest_wait:
            names = sorted(barrier.failures, key=site_order)
            self._fail(SitesError({str(members[name]): barrier.failures[name] for name in names}))

    def _note_absences(self, now: float) -> None:
        """Bring `absent` up to date, and report each site that has come back or has been lost."""
        self.membership.has_changed = False
        before = self.absent
        self.absent = self.membership.absent()
        returned = [site for site in before if site not in self.absent]
        newly_lost = [site for site in self.absent if site not in before]
        for site in returned:
            del self._absent_since[site]
            self._not_yet_back.discard(site)
            if site not in self.membership.missing():
                self.outbox.append(SiteEvent(site=site, state="back"))
        for site in newly_lost:
            self._absent_since[site] = now
            self._losses[site] = self._losses.get(site, 0) + 1
            self.outbox.append(SiteEvent(site=site, state="lost", reason=self.absent[site]))
            if self.policy.on_drop is OnDrop.WAIT:
                wait = f"waiting up to {self.policy.rejoin_timeout:g} s for {site} to return"
                self.outbox.append(NoticeEvent(message=wait))

    def _apply_drop_policy(self, now: float) -> None:
        """For each lost site, go on waiting, drop it or fail the run, as --on-drop says."""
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
            elif len(self.absent) > 1:
                others = [other for other in self.absent if other != site]
                cause += f"; also missing: {name_some(others)}"
            self._fail(FederationError(cause))
            return

    def _advance(self, query: Request | Survey, now: float) -> None:
        """Set up the round if need be, ask the members whose turn it is, and release it when complete."""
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
                # Some of the job's sites have yet to join.
                return
            self._round_number += 1
            task = to_task(
                query, Ticket(epoch=self._epoch, number=self._round_number), self.membership.dropped
            )
            self._barrier = RoundBarrier(query, task, self._asked)
            self._assignments = {}
        barrier = self._barrier
        for name in barrier.next_to_ask():
            self._assignments[name] = _Assignment(now)
            self._ask(self.membership.members[name], barrier)
        if barrier.is_complete:
            self._query = self._barrier = None
            self._losses.clear()
            self.outbox.append(Release(barrier.total(), self._sites, tuple(barrier.task.dropped)))

    def _fail(self, error: FederationError | InputError) -> None:
        self.abandon()
        self.outbox.append(Finish(error))
