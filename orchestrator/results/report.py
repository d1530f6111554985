"""The results that hold no x: a check of a fit, and a description."""

from abc import abstractmethod
from typing import Any, Literal, Self

from pydantic import BaseModel, Field


class Report(BaseModel, frozen=True):
    format_version: Literal[1] = 1
    message: str
    warnings: list[str]
    data_versions: dict[str, str] = Field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        return self.model_dump(mode="json")

    @abstractmethod
    def summary(self) -> str:
        """The text that the command prints."""

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls.model_validate(stored)

    def __repr__(self) -> str:
        return self.summary()

    def __str__(self) -> str:
        return self.summary()
