"""The server's half of `fit --heterogeneity`: which models have it, and what is said of the result."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results.model import Model
from fedlsq.shards.formulas.design import SITE, Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.models.heterogeneity import Heterogeneity, heterogeneity


def check_heterogeneity(spec: FitSpec, formula: Formula) -> None:
    """Raise an error if a site's own fit of this model has no meaning."""
    obstacles = [
        (
            formula.has_site_intercept,
            f"one site has no variance between sites: leave out (1 | {SITE}), or use --site-effects",
        ),
        (spec.every is not None, "one site shares its baseline with no other: leave out --every"),
        (
            spec.cov_type == "cluster" and not formula.has_role("cluster"),
            "one site is only one cluster: use --cov HC0, or --cluster COLUMN",
        ),
        (bool(spec.ridge), "a ridge shrinks a small site's estimates more than a large one's: leave it out"),
    ]
    for applies, cause in obstacles:
        if applies:
            raise _no_own_fit(cause)


def check_no_site_interaction(design: Design) -> None:
    """The same for the terms. Only the design tells whether Site stands for the sites, or is a column."""
    for term in design.terms:
        if len(term) > 1 and any(design.factors[at].expression is None for at, _ in term):
            raise _no_own_fit(
                f"an interaction with {SITE} gives each site its own estimate already: drop one"
            )


def _no_own_fit(cause: str) -> InputError:
    return InputError(f"--heterogeneity fits the model at each site alone, but {cause}")


def compare_sites(
    model: Model, fitting: Fitting, is_masked: bool
) -> Steps[tuple[dict[str, Heterogeneity], list[str]]]:
    """Have each site fit the model by itself. Return each term's heterogeneity, and the warnings."""
    sites = list(model.site_rows)
    if model.covariance_factor is None or not model.terms:
        return {}, ["there is no heterogeneity to give, as the fit has no standard errors"]
    found = yield from heterogeneity(fitting, model.x, model.bse.to_numpy(), None if is_masked else sites)
    left_out = {*model.aliased, *_own_intercepts(model.design)}
    by_term = {term: own for term, own in zip(model.terms, found, strict=True) if term not in left_out}
    return by_term, list(_warnings(by_term, sites))


def _own_intercepts(design: Design) -> list[str]:
    """With site effects, the coefficients that make up each site's own intercept."""
    if not design.has_site_factor:
        return []
    of_sites = [design.coefficients[at].name for at in design.coefficients_by_term().get(SITE, [])]
    return [*design.intercept_names(), *of_sites]


def _warnings(by_term: Mapping[str, Heterogeneity], sites: list[str]) -> Iterator[str]:
    terms_by_gap = defaultdict(list)
    for term, own in by_term.items():
        if own.estimates is not None and own.sites < len(sites):
            terms_by_gap[name_some([site for site in sites if site not in own.estimates])].append(term)
        elif own.sites < len(sites):
            terms_by_gap[f"{len(sites) - own.sites} of the {len(sites)} sites"].append(term)
    for lacking, terms in terms_by_gap.items():
        which = "any term" if len(terms) == len(by_term) else name_some(terms)
        yield (
            f"the heterogeneity has no estimate of {which} from {lacking}: a site has none if its own rows "
            "do not determine it, make it infinite, or do not pass its limits"
        )
    if few := [term for term, own in by_term.items() if own.sites < 2]:
        yield f"there is no heterogeneity for {name_some(few)}, as fewer than two sites have an estimate"
    if vague := [
        term for term, own in by_term.items() if own.sites > 1 and own.q is None and not own.withheld
    ]:
        yield (
            f"there is no heterogeneity for {name_some(vague)}, as the estimate for all sites is infinite, "
            "or one site has all the weight"
        )
    if withheld := [term for term, own in by_term.items() if own.withheld]:
        yield (
            f"the heterogeneity of {name_some(withheld)} is withheld, as fewer than three sites of the pool "
            "have an estimate, and their sums would give those away"
        )
    masked = {term: own for term, own in by_term.items() if own.estimates is None and own.q is not None}
    if pairs := [term for term, own in masked.items() if own.sites == 2]:
        yield (
            f"only two sites have an estimate of {name_some(pairs)}, so in spite of the masks "
            "the server could work out both estimates from the sums"
        )
