"""The families that a formula can have."""

from typing import Any

from robabc_jax.base.errors import InputError, check_choice
from robabc_jax.models.families.beta import Beta
from robabc_jax.models.families.beta_binomial import BetaBinomial
from robabc_jax.models.families.binomial import Binomial
from robabc_jax.models.families.censored import Censored
from robabc_jax.models.families.family import Family
from robabc_jax.models.families.gamma import Gamma
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.families.negative_binomial import NegativeBinomial
from robabc_jax.models.families.ordinal import Ordinal
from robabc_jax.models.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    each.name: each
    for each in (Gaussian, Poisson, Binomial, NegativeBinomial, BetaBinomial, Gamma, Beta, Ordinal)
}
# Other packages' names for what a formula writes otherwise.
_INSTEAD = {
    "zero_inflated": 'the family without it, and zero="~ 1"',
    "hurdle": 'family="gamma" and zero="~ 1"',
    "cumulative": 'family="ordinal"',
    "lognormal": "log(y) on the left side",
    "tobit": "censored(y, status) on the left side",
}


def family_named(name: Any, censored: bool = False) -> type[Family]:
    try:
        check_choice("family", name, tuple(FAMILIES))
    except InputError as error:
        hints = [f" For that, use {text}." for word, text in _INSTEAD.items() if word in str(name).lower()]
        raise InputError(
            f"{str(error).removesuffix('.')}.{''.join(hints[:1])} For any other law, write the model in "
            "NumPyro, and sample it with RobustABC."
        ) from None
    if censored and FAMILIES[name] is not Gaussian:
        raise InputError(
            f'censored() is for the Gaussian family, not "{name}". For positive values, write '
            "censored(log(y), status)."
        )
    return Censored if censored else FAMILIES[name]


def overdispersed(family: type[Family]) -> Any:
    """The family that adds a dispersion to this one, if there is one."""
    return next((each for each in FAMILIES.values() if each.limit is family), None)
