"""Turn a task into this site's answer. The answer depends on the rows and the task alone."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fedlsq.messages.masked import PLAN
from fedlsq.messages.models import Answer, Ask, Failure, Reply, Task, for_round
from fedlsq.messages.pool import POOL
from fedlsq.messages.shares import pack_share, to_query, to_reply
from fedlsq.messages.study import PENDING
from fedlsq.messages.text import printable
from fedlsq.services.agent.audit import Audit
from fedlsq.services.masking.masking_group import MaskingGroup, MaskPolicy
from fedlsq.services.masking.site import SiteMasks
from fedlsq.shards.disclosure.pool import ShareDueError
from fedlsq.shards.disclosure.refusal import SITES, UPDATE, JointRefusalError, RefusalError
from fedlsq.shards.site import Site
from fedlsq.shards.survey import REFUSAL, TOLERANT
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Request, Survey
from fedlsq.solvers.sums.operations import bind, evaluate

if TYPE_CHECKING:
    from fedlsq.services.agent.study_site import StudySite


def share_of(site: Site, name: str, query: Request | Survey, may_scatter: bool = False) -> dict[str, Any]:
    """One site's part of the answer: its arrays for a request, or its report under its name."""
    if isinstance(query, Survey):
        return {name: site.describe(query.question)}
    return evaluate(site.rows(query.design), query, may_scatter)


@dataclass
class SiteAnswers:
    name: str
    open_site: Callable[[], Site]
    # Reaches the site's own operator.
    log: Callable[[str], None]
    # Whether the server's operator is the same person, who may see errors that quote the data.
    is_trusting: bool = False
    masks: MaskPolicy = field(default_factory=MaskPolicy)
    audit: Audit | None = None
    # In a study, the same object as `open_site` gives.
    study: "StudySite | None" = None

    def __post_init__(self) -> None:
        enforce = None if self.study is None else self.study.enforce
        masking_group = MaskingGroup(
            self.name, self.masks, lambda text: self._say(f"warning: {text}"), enforce
        )
        self._masks = SiteMasks(
            self.name, self.masks, lambda design: self._site.traits(design), masking_group
        )
        self._said: deque[str] = deque(maxlen=8)
        # A relay may start on a new task while the thread of an abandoned one still runs.
        self._lock = threading.Lock()
        self._header = b""
        self._again: Callable[[Any], Reply] | None = None

    @cached_property
    def _site(self) -> Site:
        return self.open_site()

    def share(self, query: Request | Survey) -> dict[str, Any]:
        """Raises InputError, and nothing else, with a text that may leave the site."""
        with self._lock:
            try:
                return self._audited(query)
            except Exception as error:
                reason = self._decline(query, error)
            if isinstance(query, Survey) and TOLERANT in query.question:
                return {self.name: {REFUSAL: reason}}
            raise InputError(reason)

    def _audited(self, query: Request | Survey) -> dict[str, Any]:
        try:
            share = self._unaudited(query)
        except ShareDueError as due:
            share = {self.name: {POOL: due.share}}
        is_pending = isinstance(query, Survey) and PENDING in share[self.name]
        if self.audit is not None and not is_pending:
            self.audit.sent(query, share, self._context())
        return share

    def _unaudited(self, query: Request | Survey) -> dict[str, Any]:
        if self.study is not None and (report := self.study.admit(query)) is not None:
            self._masks.forget()
            return {self.name: report}
        share = self._masks.share(query, lambda plain: share_of(self._site, self.name, plain))
        if self.study is not None:
            self.study.answered(is_sum=isinstance(query, Request))
        return share

    def _decline(self, query: Request | Survey, error: Exception) -> str:
        private, public = _explanations(error)
        self._say(private)
        reason = printable(private if self.is_trusting else public)
        if self.audit is not None:
            try:
                self.audit.refused(query, reason, self._context())
            except PrivateInputError as failure:
                # A reason tells something about the data too, so one that is not in the log stays here.
                self._say(str(failure))
                return failure.public
        if self.study is not None and isinstance(error, RefusalError):
            with suppress(InputError):
                self.study.refused(error.refusal)
                if error.refusal.rule not in (UPDATE, SITES):
                    reason += ", or ask the site's operator, who has a request for it"
                if self.study.could_pool_help(error.refusal):
                    reason += ". With --pool-limits, the site would count the rows of all sites together"
        if self.study is not None and isinstance(error, JointRefusalError) and error.own is not None:
            with suppress(InputError):
                self.study.refused(error.own)
        return reason

    def _context(self) -> dict[str, Any]:
        if self.study is None or (note := self.study.note) is None:
            return {}
        remarks, self.study.remarks = self.study.remarks, []
        return {"job": note.id, "analyst": note.analyst} | ({"remarks": remarks} if remarks else {})

    def answer(self, task: Task) -> Answer:
        """From the third round of a loop on, only what can differ between rounds is done again."""
        header = task.header if type(task) is Ask else b""
        if self._again is not None and header == self._header:
            with suppress(Exception):  # The long way below explains it.
                return self._again(task)
        is_repeat, self._header, self._again = header == self._header, header, None
        try:
            reply = to_reply(task, self.share(query := to_query(task)))
        except InputError as error:
            self._header = b""
            return Failure(ticket=task.ticket, reason=str(error))
        # A masked request is never repeated, as its counter rises.
        if header and is_repeat and isinstance(query, Request) and PLAN not in query.options:
            self._again = self._bound(query, for_round(reply, task.ticket, {}))
        return reply

    def _bound(self, request: Request, reply: Reply) -> Callable[[Any], Reply]:
        """For a request that has just passed every check."""
        share, study, audit = bind(self._site.rows(request.design), request), self.study, self.audit

        def again(ask: Ask) -> Reply:
            if study is not None:
                study.check_unchanged()
            arrays = share(ask.arrays)
            if audit is not None:
                audit.sent_again()
            return for_round(reply, ask.ticket, pack_share(arrays))

        return again

    def _say(self, text: str) -> None:
        """Once, though one run may ask several times."""
        if self.study is not None and self.study.note is not None:
            text = f"job {self.study.note.id}: {text}"
        if text not in self._said:
            self._said.append(text)
            self.log(text)


def _explanations(error: Exception) -> tuple[str, str]:
    """One for the site's operator, and one for the server."""
    if isinstance(error, RefusalError) and error.refusal.facts:
        return f"{error}. At this site, {error.refusal.facts}", str(error)
    if isinstance(error, JointRefusalError) and error.own is not None:
        return f"{error}. At this site, {error.own.facts}", str(error)
    if isinstance(error, InputError):
        return str(error), error.public if isinstance(error, PrivateInputError) else str(error)
    if isinstance(error, MemoryError):
        return "it ran out of memory", "it ran out of memory"
    # A library's text may quote data, so only the kind of error leaves the site.
    public = f"it could not evaluate the request ({type(error).__name__})"
    return f"{public}: {error}", public
