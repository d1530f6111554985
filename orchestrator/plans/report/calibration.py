"""Place a calibration plot in the coordinates of the report's drawings."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedlsq.orchestrator.results.drawing.calibration_plot import CalibrationPoint, axis_end

_STEPS = 5


@dataclass(frozen=True)
class CalibrationDrawing:
    """The groups of a calibration plot, and where they go. The template `calibration.html` draws it."""

    points: Sequence[CalibrationPoint]
    # The edges of the axes.
    left, right, top, bottom = 66, 366, 12, 312

    @property
    def ticks(self) -> dict[float, str]:
        values = (axis_end(self.points) * step / _STEPS for step in range(_STEPS + 1))
        return {value: f"{value:.3g}" for value in values}

    def x(self, risk: float) -> float:
        return round(self.left + (self.right - self.left) * risk / axis_end(self.points), 1)

    def y(self, risk: float) -> float:
        return round(self.bottom - (self.bottom - self.top) * risk / axis_end(self.points), 1)
