"""Three sites' tables, and one model of each kind that fedlsq 0.2 fits."""

from typing import NamedTuple

from numpy.testing import assert_allclose

import fedlsq
from support.outcomes import outcomes
from support.regression import cut

FRAME = outcomes()
PARTS = dict(zip("abc", cut(FRAME), strict=True))
# The jobs and the kinds of model that 0.2 has, by their names in `support/catalogued.py`.
KINDS_OF_0_2 = {"solve", "fit", "describe", "LeastSquares", "RandomIntercept", "Cox"}
KINDS_OF_0_2 |= {"Binomial", "QuasiBinomial", "Poisson", "QuasiPoisson", "Gamma"}


class Example(NamedTuple):
    """A formula, and the keywords of `fedlsq.fit` that go with it."""

    formula: str
    choices: dict

    def words(self):
        """The formula and the flags, as the command takes them."""
        words = [self.formula]
        for name, value in self.choices.items():
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:
                words.append(value)
        return words

    def assert_is_fitted_by(self, result):
        """Compare a result, as JSON, with today's fit in one process, which other tests hold to R's."""
        expected = fedlsq.fit(self.formula, PARTS, **self.choices)
        assert (result["converged"], result["terms"]) == (True, expected.terms), self
        assert_allclose(result["x"], expected.x, 1e-8, err_msg=self.formula)
        assert_allclose(result["std_errors"], expected.bse, 1e-8, err_msg=self.formula)


MODELS = {
    "linear": Example("y ~ x * g + np.log(z) + C(k)", {"cov": "HC3", "weights": "w"}),
    "learned terms": Example("y ~ scale(x) + poly(z, 2) + ns(w, 3)", {"subset": "k > 1"}),
    "site effects": Example("y ~ x + offset(z)", {"site_effects": True}),
    "logistic": Example("ill ~ x + g", {"family": "binomial"}),
    "clustered probit": Example("ill ~ x + g", {"family": "binomial", "link": "probit", "cluster": "person"}),
    "firth": Example("ill ~ x", {"family": "binomial", "firth": True}),
    "proportions": Example("cbind(hits, k + 2 - hits) ~ x", {"family": "quasibinomial"}),
    "poisson": Example("count ~ x + offset(z / 9)", {"family": "poisson"}),
    "gamma": Example("cost ~ x + z", {"family": "gamma", "link": "log"}),
    "cox": Example("Surv(time, status) ~ x + g", {}),
    "stratified cox": Example("Surv(entry, time, status) ~ x + g + strata(k)", {"cov": "HC0"}),
    "random intercept": Example("score ~ x + (1 | person)", {}),
    "random sites": Example("score ~ x + (1 | Site)", {"ml": True}),
}
