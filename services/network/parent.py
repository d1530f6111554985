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

# The name of every analyst where links have no keys.
LOCAL_ANALYST = "local"

# How long the last messages get to leave when the socket closes.
_CLOSE_LINGER_SECONDS = 2.0
_KEY_CHECK_SECONDS = 0.5
# Within a window, the same notice is logged once and only so many in all, so strangers cannot fill the log.
_NOTICE_WINDOW_SECONDS = 10.0
_NOTICES_PER_WINDOW = 20


class ParentEnd:
    """Listens for children, and drives a `ParentLogic` from the socket and the clock.

    `exchange` runs one round. Events go to `emit`, and the traffic is counted in `tally`. A server sets
    `on_watch` to serve monitors, and a study's server sets `on_petition` to serve analysts; without those,
    such peers are refused.
    """

    def __init__(
        self,
        address: Address,
        credentials: Credentials,
        policy: Policy,
        emit: Listener,
        tally: Tally,
        websocket: Address | None = None,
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
        self.socket = ListeningSocket(
            address, credentials, self._on_message, self._notice, self.fail, websocket
        )
        self.socket.on_revoked = self._on_revoked
        self._next_key_check = 0.0
        self._ticker = Ticker(self._tick, self.fail)

    async def exchange(self, query: Request | Survey) -> Release:
        """Run one round. Returns when every member has answered it, and raises when one never will."""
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
        """Tell the children how the run ended, and stop listening.

        With no `ending` they are told nothing, and so wait for this service to come back.
        """
        self._ticker.cancel()
        if ending is not None:
            self.dismiss(ending)
        self.socket.close(_CLOSE_LINGER_SECONDS)

    def dismiss(self, ending: RunEnding) -> None:
        """Tell the children that the run is over. Those that leave after this do not count as lost."""
        self._is_over = True
        for member in self.logic.membership.members.values():
            if member.peer:
                self.socket.send(member.peer, encode(stop_for(member, ending)))

    def _on_message(self, sender: Sender, frames: list[Frame]) -> None:
        """Decode a message, check that its sender may send it, and pass it to whatever handles its type."""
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
                analyst = LOCAL_ANALYST if sender.key is None else sender.key.name
                self.on_petition(sender.peer, analyst, message)
            else:
                self.tally.bytes_received += sum(map(len, frames))
                self.logic.receive(sender.peer, message, now)
        if self.logic.outbox:
            self._carry_out()

    def _objection(self, sender: Sender, message: Message) -> str | None:
        """Return why this sender may not send this message here, or None if it may."""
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
        """Whether the sender's key fits the member, if any, that is known by its routing id.

        A peer chooses its routing id, so it could take that of another member's closed connection.
        """
        member = self.logic.membership.at(sender.peer)
        if sender.key is None or member is None:
            return True
        return (member.role, member.name) == (sender.key.role, sender.key.name)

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
        """Carry out the instructions that the logic has put in its outbox."""
        # A task goes to many members in a row, and is encoded once for all of them.
        encoded_message: Message | None = None
        frames: list[Frame] = []
        for instruction in self.logic.outbox.take():
            match instruction:
                case Send(peer, message):
                    if message is not encoded_message:
                        frames = encode(message)
                        encoded_message = message
                    if self.socket.send(peer, frames):
                        self.tally.bytes_sent += sum(map(len, frames))
                    else:
                        self.logic.unreachable(peer, time.monotonic())
                case Release() if self._round is not None:
                    settle(self._round, instruction)
                case Finish(InputError() as refusal) if self._round is not None:
                    # This fails the round but not the links, since a study has more jobs to come.
                    settle(self._round, refusal)
                case Finish(error) if error is not None:
                    self.fail(error)
                case NoticeEvent():
                    self._notice(instruction.message)
                case SiteEvent():
                    self._emit(instruction)

    def _notice(self, message: str) -> None:
        """Emit a notice, unless it repeats a recent one or there have been too many lately."""
        now = time.monotonic()
        recent = {text: at for text, at in self._recent_notices.items() if now - at < _NOTICE_WINDOW_SECONDS}
        self._recent_notices = recent
        if message not in recent and len(recent) < _NOTICES_PER_WINDOW:
            recent[message] = now
            self._emit(NoticeEvent(message=message[:500]))

    def fail(self, error: Exception) -> None:
        """Make the open round raise `error`. Every later round raises the first such error."""
        self.error = self.error or error
        if self._round is not None:
            settle(self._round, error)
