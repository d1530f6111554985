"""Whether a fit's formula and options go together. This is checked before any site is asked."""

import numpy as np

from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.options import PARAMETERS, Options


def check_choices(spec: FitSpec, formula: Formula, options: Options, cov_type: str) -> None:
    """Raise an error for the first choice that the kind of model does not take."""
    check_method(options)
    formula.check_kind()
    kind = formula.kind
    for name in _solver_options_given(options):
        if name not in kind.solver_options:
            raise InputError(f"--{name} is for least squares, and not for this model")
    if options.method == "ipg-sparse":
        raise InputError("--method ipg-sparse is for solve")
    own_options = spec.model_options()
    for name in own_options:
        if name not in kind.own_options(formula.link):
            raise InputError(f"{spec.flag(name)} is for {spec.options()[name].only_for}")
    asked_for = spec.cov_type
    if formula.has_role("cluster") and asked_for not in (CLASSICAL, "cluster"):
        raise InputError(f"--cluster is a kind of standard error, and cannot go with --cov {asked_for}")
    kind.check_covariance(cov_type, own_options)


def depends_on_sites(formula: Formula) -> bool:
    """Whether the fit would change if the same rows were shared out among the sites in another way."""
    is_stratified = formula.kind.has_baseline and formula.grid is None
    return is_stratified or formula.is_mixed or formula.has_role("cluster")


def _solver_options_given(options: Options) -> list[str]:
    given = [name for name in ("ridge", *PARAMETERS, "truth", "k0") if np.any(getattr(options, name))]
    # Newton's method carries a factor just as ipg-factored does.
    if options.method not in ("auto", "ipg-factored"):
        given.append("method")
    if options.x0 is not None:
        given.append("x0")
    return given
