"""What every model with random effects shares. Its groups are the sites, or lie within them."""

from collections.abc import Mapping
from typing import Any

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.kind import ModelKind, PartNames, RandomEffects


class Mixed(ModelKind):
    """A model in which the rows of a group share effects that are drawn from a normal distribution."""

    random_effects = RandomEffects.INTERCEPT
    roles = frozenset({"group"})
    covariances = (CLASSICAL,)
    solver_options = frozenset()

    def check_covariance(self, cov_type: str, own_options: Mapping[str, Any]) -> None:
        if cov_type not in self.covariances:
            raise InputError(f"a model with {self.random_effects.value} has classical standard errors only")


def each_group(names: PartNames) -> str:
    """Say what the groups are, as in "each ward within a site"."""
    if "group" in names.roles:
        return f"each {names.roles['group'][0]} within a site"
    return "each site"
