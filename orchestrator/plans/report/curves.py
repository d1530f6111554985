"""Place a figure of survival curves in the coordinates of the report's drawings."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedlsq.orchestrator.results.drawing.survival_figure import COLOURS, DASHES, Panel, Point, SurvivalFigure

_LONGEST_LABEL = 16


@dataclass(frozen=True)
class CurveDrawing:
    """A figure, and where its parts go. The template `curves.html` draws it."""

    figure: SurvivalFigure
    width = 760
    # The edges of each panel's axes.
    left, right, top, bottom = 170, 735, 12, 312

    @property
    def has_room_for_names(self) -> bool:
        """Whether the groups' names fit beside the table. If not, each has a piece of its line there."""
        return max(map(len, self.figure.at_risk)) <= _LONGEST_LABEL

    def x(self, time: float) -> float:
        return round(self.left + (self.right - self.left) * time / self.figure.end, 1)

    def y(self, panel: Panel, probability: float) -> float:
        return self._height(probability / panel.top)

    def points(self, panel: Panel, corners: Sequence[Point]) -> str:
        top = panel.top
        return " ".join(f"{self.x(time)},{self._height(value / top)}" for time, value in corners)

    def _height(self, share: float) -> float:
        return round(self.bottom - (self.bottom - self.top) * share, 1)

    @staticmethod
    def colour(group: int) -> str:
        return COLOURS[group % len(COLOURS)]

    @staticmethod
    def dashes(group: int) -> str:
        return " ".join(f"{2 * length:g}" for length in DASHES[group % len(DASHES)]) or "none"
