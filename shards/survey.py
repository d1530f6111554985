"""Ask every site a question, and check the form of each report."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from fedlsq.solvers.errors import FederationError
from fedlsq.solvers.exchange import Report, Steps, Survey

M = TypeVar("M", bound=BaseModel)


def survey(question: Report, model: type[M], needs: tuple[str, ...] = ()) -> Steps[dict[str, M]]:
    """Every site's report, checked against `model`."""
    reports: dict[str, Report] = yield Survey(question, needs)
    checked = {}
    for site, report in reports.items():
        try:
            checked[site] = model.model_validate(report)
        except ValidationError as error:
            raise FederationError(f"agent {site} described its data in a form that is not valid") from error
    return checked
