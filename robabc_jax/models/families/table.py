"""The families that a formula can have."""

from typing import Any

from robabc_jax.base.errors import check_choice
from robabc_jax.models.families.binomial import Binomial
from robabc_jax.models.families.family import Family
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.families.negative_binomial import NegativeBinomial
from robabc_jax.models.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Gaussian, Poisson, Binomial, NegativeBinomial)
}


def family_named(name: Any) -> type[Family]:
    check_choice("family", name, tuple(FAMILIES))
    return FAMILIES[name]


def overdispersed(family: type[Family]) -> Any:
    """The family that adds a dispersion to this one, if there is one."""
    return next((each for each in FAMILIES.values() if each.limit is family), None)


def counts_at(family: type[Family], predictor: Any, trials: Any, dispersion: Any = None) -> Any:
    """The law of counts in this family, or in its relative that has or lacks the ``dispersion``."""
    plain = family.limit or family
    return (plain if dispersion is None else overdispersed(plain))(predictor, trials, dispersion)
