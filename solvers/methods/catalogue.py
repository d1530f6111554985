"""The methods by name, and the choice among them."""

import math

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.methods import ipg_factored, ipg_sparse
from fedlsq.solvers.methods.apc import Apc
from fedlsq.solvers.methods.cg import Cg
from fedlsq.solvers.methods.dgd import Dgd
from fedlsq.solvers.methods.fixed_preconditioner import FixedPreconditioner
from fedlsq.solvers.methods.heavy_ball import HeavyBall
from fedlsq.solvers.methods.ipg import Ipg
from fedlsq.solvers.methods.iteration import Method
from fedlsq.solvers.methods.nesterov import Nesterov
from fedlsq.solvers.numerics import MATRIX_BUDGET
from fedlsq.solvers.options import PARAMETERS, Options
from fedlsq.solvers.problem import Problem

# The methods that take many small steps. The two that build a factor first have loops of their own.
ITERATIVE: dict[str, type[Method]] = {
    method.name: method for method in (Ipg, Dgd, FixedPreconditioner, HeavyBall, Nesterov, Apc, Cg)
}
NAMES = ("auto", ipg_factored.NAME, ipg_sparse.NAME, *ITERATIVE)


def check_method(options: Options) -> None:
    """Refuse an unknown method, and an option that the method would ignore."""
    if options.method not in NAMES:
        raise InputError(f"there is no method {options.method!r}; choose from {', '.join(NAMES)}")
    for option in (*PARAMETERS, "k0"):
        owners = [
            name
            for name, method in ITERATIVE.items()
            if option in method.parameters or (option == "k0" and method.takes_k0)
        ]
        if getattr(options, option) is not None and options.method not in owners:
            hint = f"; it belongs to {', '.join(owners)}" if owners else ""
            raise InputError(f"the method {options.method} takes no {option}{hint}")
    if options.method in ITERATIVE:
        ITERATIVE[options.method].check(options)


def choose_method(options: Options, problem: Problem) -> tuple[str, list[str]]:
    """Return the name of the method to run, ipg-sparse aside, and any warnings about that choice.

    If the problem is too wide for n-by-n matrices, `auto` falls back on cg, and any other choice that
    needs them is refused.
    """
    name = ipg_factored.NAME if options.method == "auto" else options.method
    if problem.fits_matrices or not (needs_matrices(name) or options.k0 is not None):
        return name, []
    reason = (
        f"needs n-by-n matrices, and with {problem.columns:,} unknowns each takes "
        f"{math.ceil(problem.matrix_bytes / 2**20):,} MiB, over the limit of {MATRIX_BUDGET // 2**20} MiB"
    )
    if options.method == "auto":
        return Cg.name, [f"auto chose {Cg.name}: {name} {reason}"]
    subject = name if needs_matrices(name) else f"{name} with k0"
    raise InputError(f"{subject} {reason}: use {Cg.name}")


def needs_matrices(name: str) -> bool:
    """Whether the method of this name always holds n-by-n matrices."""
    return name == ipg_factored.NAME or ITERATIVE[name].needs_matrices
