"""Turn a task into this site's answer. The answer depends on the rows and the task alone."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from fedlsq.messages.models import Answer, Failure, Reply, Task
from fedlsq.messages.shares import pack_share, to_query
from fedlsq.messages.text import printable
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Request, Survey
from fedlsq.solvers.operations import evaluate


def share_of(site: Site, name: str, query: Request | Survey) -> dict[str, Any]:
    """One site's part of the answer: its arrays for a request, or its report under its name."""
    if isinstance(query, Survey):
        return {name: site.describe(query.question)}
    share = evaluate(site.rows(query.design), query)
    if any(share[key].shape != slot.shape for key, slot in query.slots.items()):
        raise InputError("the request does not fit its rows")
    return share


def to_reply(task: Task, share: dict[str, Any], sites: int = 1) -> Reply:
    if task.type == "question":
        return Reply(ticket=task.ticket, sites=sites, reports=share)
    return Reply(ticket=task.ticket, sites=sites, arrays=pack_share(share))


class Responder:
    """`log` reaches the site's operator. With `is_trusting`, the server's operator is the same person."""

    def __init__(
        self, name: str, open_site: Callable[[], Site], log: Callable[[str], None], is_trusting: bool = False
    ) -> None:
        self.name = name
        self._open_site = open_site
        self._log = log
        self._is_trusting = is_trusting

    @cached_property
    def site(self) -> Site:
        return self._open_site()

    def share(self, query: Request | Survey) -> dict[str, Any]:
        """Raises InputError, and nothing else, with a text that may leave the site."""
        try:
            return share_of(self.site, self.name, query)
        except PrivateInputError as error:
            private, public = str(error), error.public
        except InputError as error:
            private = public = str(error)
        except MemoryError:
            private = public = "it ran out of memory"
        except Exception as error:
            # A library's text may quote data, so only the kind of error leaves the site.
            public = f"it could not evaluate the request ({type(error).__name__})"
            private = f"{public}: {error}"
        self._log(private)
        raise InputError(printable(private if self._is_trusting else public))

    def answer(self, task: Task) -> Answer:
        try:
            return to_reply(task, self.share(to_query(task)))
        except InputError as error:
            return Failure(ticket=task.ticket, reason=str(error))
