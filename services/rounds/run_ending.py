"""What each child is told when a run ends."""

import re
from typing import TypeAlias

from fedlsq.messages.models import StopMessage
from fedlsq.services.rounds.membership import Member
from fedlsq.solvers.errors import FedlsqError, InputError, SitesError

# The closing message of a run that gave a result, or the error that ended it.
RunEnding: TypeAlias = str | FedlsqError


def stop_for(member: Member, ending: RunEnding) -> StopMessage:
    """Return the message that tells one member that the run is over.

    A site's refusal, or a fault in its data, is no other site's business. So refusals are never passed on,
    and an input error goes only to the agent whose name it begins with.
    """
    if isinstance(ending, str):
        return StopMessage(failed=False, reason=ending)
    reason = str(ending).removeprefix("the run failed: ")
    is_about_member = member.role == "agent" and re.match(rf"{re.escape(str(member))}\s", reason)
    if isinstance(ending, SitesError) or (isinstance(ending, InputError) and not is_about_member):
        reason = "it ended without a result, and the server's log says why"
    return StopMessage(failed=True, reason=reason)
