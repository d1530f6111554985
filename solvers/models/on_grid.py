"""The kinds that a Surv() formula stands for when its times are rounded to a grid, by the grid's use."""

from fedlsq.solvers.models.kind import ModelKind
from fedlsq.solvers.models.kinds.cox_on_grid import CoxOnGrid
from fedlsq.solvers.models.kinds.curves import Curves

KINDS_ON_GRID: dict[str, ModelKind] = {"curves": Curves(), "baseline": CoxOnGrid()}
