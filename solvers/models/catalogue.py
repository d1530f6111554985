"""Every kind of model that fedlsq fits. Whatever is not listed here is refused."""

from collections.abc import Collection

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.kind import ModelKind, RandomEffects
from fedlsq.solvers.models.kinds.binomial import Binomial, QuasiBinomial
from fedlsq.solvers.models.kinds.cox import Cox
from fedlsq.solvers.models.kinds.gamma import Gamma
from fedlsq.solvers.models.kinds.generalised_mixed import MixedBinomial, MixedPoisson
from fedlsq.solvers.models.kinds.least_squares import LeastSquares
from fedlsq.solvers.models.kinds.multinomial import Multinomial
from fedlsq.solvers.models.kinds.negative_binomial import NegativeBinomial
from fedlsq.solvers.models.kinds.ordinal import Ordinal
from fedlsq.solvers.models.kinds.poisson import Poisson, QuasiPoisson
from fedlsq.solvers.models.kinds.random_intercept import RandomIntercept
from fedlsq.solvers.models.kinds.random_slopes import RandomSlopes

MODEL_KINDS: tuple[ModelKind, ...] = (
    LeastSquares(),
    RandomIntercept(),
    RandomSlopes(),
    Binomial(),
    Poisson(),
    Gamma(),
    QuasiBinomial(),
    QuasiPoisson(),
    NegativeBinomial(),
    MixedBinomial(),
    MixedPoisson(),
    Ordinal(),
    Multinomial(),
    Cox(),
)

DEFAULT_FAMILY = LeastSquares.family
# The names that `--family` takes.
FAMILIES = tuple(dict.fromkeys(kind.family for kind in MODEL_KINDS if kind.chosen_by_role is None))


def find_kind(family: str, random_effects: RandomEffects) -> ModelKind | None:
    for kind in MODEL_KINDS:
        if (kind.family, kind.random_effects) == (family, random_effects):
            return kind
    return None


def kind_chosen_by(roles: Collection[str]) -> ModelKind | None:
    """The kind that a formula's own parts choose, as Surv() chooses Cox, if they choose one."""
    for kind in MODEL_KINDS:
        if kind.chosen_by_role in roles:
            return kind
    return None


def chosen_family(family: object, link: object) -> tuple[str, str]:
    """The proper names of a family and a link as an analyst typed them, with the defaults filled in."""
    name = DEFAULT_FAMILY if family is None else str(family).lower()
    if name not in FAMILIES:
        raise InputError(f"there is no family {family!r}; choose from {', '.join(FAMILIES)}")
    links = next(kind.links for kind in MODEL_KINDS if kind.family == name)
    chosen = links[0] if link is None else str(link).lower()
    if chosen not in links:
        raise InputError(f"the family {name} has no link {link!r}; it has {', '.join(links)}")
    return name, chosen
