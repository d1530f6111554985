"""A parent's end of its links: its logic on a real socket and clock. A server and a relay each run one."""

import asyncio
import secrets
import time
from collections.abc import Callable

from fedlsq.messages.codec import BadMessageError, Frame, decode, encode
from fedlsq.messages.events import Listener, NoticeEvent, SiteEvent
from fedlsq.messages.models import Hello, Message, Petition, Refuse, Watch
from fedlsq.services.job import Tally
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, Key
from fedlsq.services.network.listening_socket import REVOKED, ListeningSocket, Sender
from fedlsq.services.network.loops import Ticker, settle
from fedlsq.services.rounds.instructions import Finish, Release, Send
from fedlsq.services.rounds.parent import ParentLogic
from fedlsq.services.rounds.policy import Policy
from fedlsq.services.rounds.run_ending import RunEnding, stop_for
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request, Survey

LOCAL_ANALYST = "local"

_FAREWELL_SECONDS = 2.0
_KEY_CHECK_SECONDS = 0.5
# A peer that keeps trying is mentioned this often, and strangers cannot fill the log.
_NOTICE_WINDOW_SECONDS = 10.0
_NOTICES_PER_WINDOW = 20


class ParentEnd:
    def __init__(
        self, address: Address, credentials: Credentials, policy: Policy, emit: Listener, tally: Tally
    ) -> None:
        self.logic = ParentLogic(policy, secrets.token_hex(8), time.monotonic())
        self.on_watch: Callable[[bytes, Watch], None] | None = None
        self.on_petition: Callable[[bytes, str, Petition], None] | None = None
        self.on_tick: Callable[[float], None] = lambda now: None
        self.error: Exception | None = None
        self._emit = emit
        self.tally = tally
        self._round: asyncio.Future[Release] | None = None
        self._is_over = False
        self._recent_notices: dict[str, float] = {}
        self.socket = ListeningSocket(address, credentials, self._on_message, self._notice, self.fail)
        self.socket.on_revoked = self._on_revoked
        self._next_key_check = 0.0
        self._ticker = Ticker(self._tick, self.fail)

    async def exchange(self, query: Request | Survey) -> Release:
        """One round: returns when every agent has answered it, and raises when one never will."""
        if self.error is not None:
            raise self.error
        round_: asyncio.Future[Release] = asyncio.get_running_loop().create_future()
        self._round = round_
        self.logic.open(query, time.monotonic())
        self._carry_out()
        try:
            return await round_
        except asyncio.CancelledError:
            if self._round is round_:
                self.logic.abandon()
            raise

    def close(self, ending: RunEnding | None) -> None:
        """Without an ending, the children wait for this service to come back."""
        self._ticker.cancel()
        if ending is not None:
            self.dismiss(ending)
        self.socket.close(_FAREWELL_SECONDS)

    def dismiss(self, ending: RunEnding) -> None:
        """Those who leave after this are not lost."""
        self._is_over = True
        for member in self.logic.membership.members.values():
            if member.peer:
                self.socket.send(member.peer, encode(stop_for(member, ending)))

    def _on_message(self, sender: Sender, frames: list[Frame]) -> None:
        now = time.monotonic()
        try:
            message = decode(frames)
        except BadMessageError as error:
            if self._is_own_connection(sender):
                self.logic.reject(sender.peer, str(sender), error, now)
        else:
            if objection := self._objection(sender, message):
                self.socket.send(sender.peer, encode(Refuse(reason=objection)))
                self._notice(f"refused {sender}: {objection}")
            elif type(message) is Watch and self.on_watch is not None:
                self.on_watch(sender.peer, message)
            elif type(message) is Petition and self.on_petition is not None:
                self.on_petition(
                    sender.peer, LOCAL_ANALYST if sender.key is None else sender.key.name, message
                )
            else:
                self.tally.bytes_received += sum(map(len, frames))
                self.logic.receive(sender.peer, message, now)
        if self.logic.outbox:
            self._carry_out()

    def _objection(self, sender: Sender, message: Message) -> str | None:
        key = sender.key
        if type(message) is Watch and self.on_watch is None:
            return "this is a relay; a monitor attaches to the server"
        if type(message) is Petition and self.on_petition is None:
            return "it takes no jobs: an analyst connects to a server that was started with --study"
        if key is None:
            return None
        if type(message) is Petition:
            return None if key.role == "analyst" else f"the key of {key} may not ask for jobs"
        if type(message) is Watch:
            return None if key.role == "monitor" else f"the key of {key} may not monitor the run"
        if type(message) is Hello and (message.role, message.name) != (key.role, key.name):
            return f"the key of {key} may not speak for {message.role} {message.name}"
        if key.role not in ("agent", "relay") or not self._is_own_connection(sender):
            return f"the key of {key} may not answer for another"
        return None

    def _is_own_connection(self, sender: Sender) -> bool:
        """False where a key holder has taken the routing id of another member's closed connection."""
        member = self.logic.membership.at(sender.peer)
        return (
            sender.key is None
            or member is None
            or (member.role, member.name) == (sender.key.role, sender.key.name)
        )

    def _on_revoked(self, key: Key) -> None:
        member = self.logic.membership.members.get(key.name)
        if member is not None and member.role == key.role:
            self.logic.membership.expel(member, REVOKED)

    def _tick(self) -> None:
        # What has arrived is read first, so that a pause of this process is not taken for silence.
        self.socket.raw.drain()
        now = time.monotonic()
        if now >= self._next_key_check:
            self._next_key_check = now + _KEY_CHECK_SECONDS
            self.socket.refresh_keys()
        if self.error is None and not self._is_over:
            self.logic.tick(now)
            self._carry_out()
        self.on_tick(now)

    def _carry_out(self) -> None:
        encoded: tuple[Message, list[Frame]] | None = None
        for instruction in self.logic.outbox.take():
            match instruction:
                case Send(peer, message):
                    if encoded is None or encoded[0] is not message:
                        encoded = message, encode(message)
                    if self.socket.send(peer, encoded[1]):
                        self.tally.bytes_sent += sum(map(len, encoded[1]))
                    else:
                        self.logic.unreachable(peer, time.monotonic())
                case Release() if self._round is not None:
                    settle(self._round, instruction)
                case Finish(InputError() as refusal) if self._round is not None:
                    # It ends the job, but a study has more to come.
                    settle(self._round, refusal)
                case Finish(error) if error is not None:
                    self.fail(error)
                case NoticeEvent():
                    self._notice(instruction.message)
                case SiteEvent():
                    self._emit(instruction)

    def _notice(self, message: str) -> None:
        now = time.monotonic()
        recent = {text: at for text, at in self._recent_notices.items() if now - at < _NOTICE_WINDOW_SECONDS}
        self._recent_notices = recent
        if message not in recent and len(recent) < _NOTICES_PER_WINDOW:
            recent[message] = now
            self._emit(NoticeEvent(message=message[:500]))

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        if self._round is not None:
            settle(self._round, error)
