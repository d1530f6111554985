"""The methods by name, and the choice among them."""

from fedlsq.solvers import ipg_factored
from fedlsq.solvers.dgd import Dgd
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.ipg import Ipg
from fedlsq.solvers.iteration import Method
from fedlsq.solvers.options import PARAMETERS, Options
from fedlsq.solvers.problem import MATRIX_BUDGET, Problem

ITERATIVE: dict[str, type[Method]] = {method.name: method for method in (Ipg, Dgd)}
NAMES = ("auto", ipg_factored.NAME, *ITERATIVE)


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


def choose_method(options: Options, problem: Problem) -> tuple[str, list[str]]:
    """The method to run, and anything that the user should know about the choice."""
    name = ipg_factored.NAME if options.method == "auto" else options.method
    if problem.fits_matrices or (name in ITERATIVE and not ITERATIVE[name].needs_matrices):
        return name, []
    raise InputError(
        f"{name} needs n-by-n matrices, and with {problem.columns:,} unknowns each takes "
        f"{problem.matrix_bytes / 2**20:,.0f} MiB, over the limit of {MATRIX_BUDGET // 2**20} MiB"
    )
