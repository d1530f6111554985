"""A site's fit of a model to its own rows alone, for `fit --heterogeneity`."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from fedlsq.shards.disclosure.concentration import RoundGuard
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.jobs.answers.fit_statement import FitStatement
from fedlsq.shards.jobs.fitting import fitting_of
from fedlsq.shards.pooling.judgement import may_show_own_sums
from fedlsq.solvers.errors import InputError, SitesError
from fedlsq.solvers.exchange import Array, Request, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.fitting import Inference
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.releases import RELEASES
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.heterogeneity import COV_TYPE, MODEL_OPTIONS
from fedlsq.solvers.sums.operations import evaluate
from fedlsq.solvers.sums.rows import OwnFit

# A residual, or an error, that is this small beside what it would usually be is only rounding.
_EXACT_FIT, _NO_ERROR = 1e-12, 1e-7
# A column has a part in a dependency among the columns from this share on.
_INVOLVED = 1e-6


class OwnFitter:
    """The `Rows.fit_alone` of one design.

    It runs the very fit that a server would, on this site's rows alone and under this site's own limits.
    So a site has an estimate only if it would have answered that fit by itself.
    """

    def __init__(self, guarded: GuardedTable, rows: DesignRows) -> None:
        self._guarded = guarded
        self._rows = rows
        self._design = rows.encoder.design
        # The latest fit, with the options that it was made for.
        self._latest: tuple[tuple[str, list[str]], Inference | None] | None = None

    def __call__(self, request: Request) -> OwnFit:
        options = self._read_options(request)
        if self._latest is None or self._latest[0] != options:
            self._latest = options, self._fit(*options) if self._passes_own_limits() else None
        inference, size = self._latest[1], len(self._design.coefficients)
        estimates, errors = np.zeros((2, size))
        if inference is not None:
            columns = [coefficient.column for coefficient in self._design.coefficients]
            has_residual_errors = self._design.kind.estimates_dispersion or options[0] != CLASSICAL
            is_aliased = request.arrays["aliased"] != 0
            estimates, errors = _comparable(inference, columns, is_aliased, has_residual_errors)
        return OwnFit(self._guarded.site_name, estimates, errors, self._is_hidden(size))

    def _is_hidden(self, size: int) -> Array:
        """A site that relies on a pool is told by it how many others have each estimate. No other site is."""
        if not self._guarded.relies_on_pool:
            return np.ones(size, bool)
        counts = self._rows.summed.pool_counts
        return np.zeros(size, bool) if counts is None else counts.of_others >= MIN_SITES - 1

    def _read_options(self, request: Request) -> tuple[str, list[str]]:
        design = self._design
        cov_type, names = str(request.options[COV_TYPE]), json.loads(str(request.options[MODEL_OPTIONS]))
        has_own_fit = design.grid is None and not design.has_site_intercept
        if not has_own_fit or not set(names) <= design.kind.own_options(design.link_name):
            raise InputError("it has no fit of its own for this request")
        design.kind.check_covariance(cov_type, dict.fromkeys(names, True))
        return cov_type, names

    def _passes_own_limits(self) -> bool:
        """Unless the site relies on a pool, its rows have passed them already."""
        guarded = self._guarded
        if not self._rows.count:
            return False
        if not guarded.relies_on_pool:
            return True
        return may_show_own_sums(guarded, FitStatement(guarded.table, self._design, self._rows))

    def _fit(self, cov_type: str, names: list[str]) -> Inference | None:
        """Fit the model. Whatever keeps it from having errors stays at the site, and gives None."""
        site, rows, limits = self._guarded.site_name, self._rows.summed, self._guarded.limits
        fitting = fitting_of(
            self._design,
            self._rows.count,
            options=Options(),
            journal=Journal(),
            cov_type=cov_type,
            own_options=dict.fromkeys(names, True),
            sites_with_rows=1,
            site_releases={site: RELEASES[-1]},
        )
        guard, pool_counts = rows.guard, rows.pool_counts
        if guard is not None:
            # These rounds show nothing, so they do not count, and no other site's rows excuse them.
            rows.guard = RoundGuard(replace(limits, max_fit_rounds=0), self._guarded.gate)
        rows.pool_counts = None
        try:
            inference = self._run(self._design.kind.fit(fitting))
        except (InputError, np.linalg.LinAlgError):
            return None
        finally:
            rows.guard, rows.pool_counts = guard, pool_counts
        is_at_top = inference.is_at_top or inference.solution.stop is Stop.CONVERGED
        return inference if is_at_top and inference.covariance_factor is not None else None

    def _run(self, steps: Steps[Inference]) -> Inference:
        """Play the server of a federation that has this one site."""
        try:
            request = next(steps)
            while True:
                assert isinstance(request, Request)
                try:
                    sums = evaluate(self._rows.summed, request)
                except InputError as error:
                    request = steps.throw(SitesError({"this site": str(error)}))
                else:
                    request = steps.send(sums)
        except StopIteration as end:
            inference: Inference = end.value
            return inference


def _comparable(
    inference: Inference, columns: Sequence[int], is_aliased: Array, has_residual_errors: bool
) -> tuple[Array, Array]:
    """The estimates and their errors, with zeros for each that does not mean what it does at other sites.

    `columns` has each coefficient's column of the design. `is_aliased` marks those that no site has.
    """
    solution, factor = inference.solution, inference.solution.factor
    assert inference.covariance_factor is not None and factor is not None
    errors = np.hypot.reduce(inference.covariance_factor, axis=1, initial=0)
    is_usable = np.isfinite(solution.x) & np.isfinite(errors) & (errors > 0)
    is_usable[[*inference.aliased, *inference.separated]] = False
    is_usable &= ~_is_in_dependency(factor, np.array(columns)[is_aliased])[columns]
    if has_residual_errors:
        is_usable &= ~_has_no_true_error(solution, factor, errors, columns)
    return np.where(is_usable, solution.x, 0.0), np.where(is_usable, errors, 0.0)


def _is_in_dependency(factor: FactoredState, left_out_everywhere: Array) -> Array:
    """For each column, whether the others can stand in for it at this site.

    If a site lacks the reference level, it still has coefficients for the other levels. But they compare
    those with another level, and so estimate something else.
    """
    null = (
        scipy.linalg.orth(factor.null * factor.scales[:, None], rcond=0) if factor.null.size else factor.null
    )
    if null.size and len(left_out_everywhere):
        _, sizes, directions = np.linalg.svd(null[left_out_everywhere])
        null = null @ directions[np.count_nonzero(sizes > _INVOLVED) :].T
    return np.asarray(np.linalg.norm(null, axis=1) > _INVOLVED)


def _has_no_true_error(
    solution: Solution, factor: FactoredState, errors: Array, columns: Sequence[int]
) -> Array:
    """Find the errors that are zero but for rounding, as for a response that does not vary in a group."""
    assert factor.w is not None
    if solution.residual_norm <= _EXACT_FIT * norm(factor.x * factor.scales):
        return np.ones(len(errors), bool)
    usual = np.linalg.norm(factor.w, axis=1)[columns] * solution.residual_norm
    return np.asarray(errors < _NO_ERROR * usual)
