"""What the methods with a momentum β share."""

from dataclasses import dataclass

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.methods.iteration import Method, Variables
from fedlsq.solvers.options import Options


@dataclass(frozen=True, eq=False)
class Momentum(Method):
    """The base of the methods with a step size δ and a momentum β.

    Their variables are "x" and "previous", the earlier point from which the momentum is measured.
    """

    parameters = ("beta", "delta")

    beta: float
    delta: float

    @classmethod
    def check(cls, options: Options) -> None:
        if (options.beta or 0) >= 1:
            raise InputError(f"beta is the momentum of {cls.name}, and must be under 1, not {options.beta:g}")

    def start(self, options: Options) -> Variables:
        x = options.start(self.problem)
        return {"x": x, "previous": x}
