"""The base of the results that have no coefficients, such as a description or the check of a fit."""

import json
from abc import abstractmethod
from pathlib import PurePath
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from fedlsq.orchestrator.results.propensity import Propensity


class Report(BaseModel, frozen=True):
    """A job's result whose JSON is simply its fields."""

    format_version: Literal[1] = 1
    """The version of its JSON."""
    message: str
    """The outcome, in one line."""
    warnings: list[str]
    """Whatever is doubtful about the job or the data."""
    data_versions: dict[str, str] = Field(default_factory=dict)
    """In a study: for each site, a name for its data that changes whenever the data does."""
    propensity: Propensity | None = None
    """For a job with `ipw`, its weights and the balance that they give."""

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        return self.model_dump(mode="json", exclude={"propensity"} if self.propensity is None else None)

    @abstractmethod
    def summary(self) -> str:
        """The text that the command prints."""

    def _as_file(self, suffix: str) -> str | None:
        """Its text for a file whose name ends in `suffix`, such as ".csv". None if that is its JSON."""
        return None

    def _with(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def _with_propensity(self, propensity: Propensity) -> Self:
        return self._with(propensity=propensity)

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls.model_validate(stored)

    def __repr__(self) -> str:
        return self.summary()

    def __str__(self) -> str:
        return self.summary()


def saved_text(result: Any, name: str) -> str:
    """What --out writes of any result into a file of this name: its JSON, unless it has such a format."""
    own = result._as_file(PurePath(name).suffix.lower()) if isinstance(result, Report) else None
    return json.dumps(result.to_dict(), allow_nan=False) if own is None else own
