"""What each child is told at the end. A site's refusal, or a fault in its data, is its own business."""

import re
from typing import TypeAlias

from fedlsq.messages.models import StopMessage
from fedlsq.services.rounds.membership import Member
from fedlsq.solvers.errors import FedlsqError, InputError, SitesError

# How the run went, or the error that ended it.
RunEnding: TypeAlias = str | FedlsqError


def stop_for(member: Member, ending: RunEnding) -> StopMessage:
    if isinstance(ending, str):
        return StopMessage(failed=False, reason=ending)
    reason = str(ending).removeprefix("the run failed: ")
    is_about_it = member.role == "agent" and re.match(rf"{re.escape(str(member))}\s", reason)
    if isinstance(ending, SitesError) or (isinstance(ending, InputError) and not is_about_it):
        reason = "it ended without a result, and the server's log says why"
    return StopMessage(failed=True, reason=reason)
