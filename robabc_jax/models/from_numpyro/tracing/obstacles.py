"""Why a NumPyro model can have no estimating equations, and so no posterior by the paper's method."""

import math
from collections.abc import Iterator, Sequence

from robabc_jax.models.from_numpyro.tracing.layout import Layout
from robabc_jax.models.from_numpyro.tracing.program import Program
from robabc_jax.models.from_numpyro.tracing.units import Role

_MOST_PARAMETERS = 60


def obstacles(
    layout: Layout, moving: Sequence[str], lagged: Sequence[str], reverse_only: bool
) -> Iterator[str]:
    """``moving`` sites observe what depends on the parameters, and ``lagged`` ones predict themselves."""
    program = layout.program
    for name in (*(each.name for each in layout.units if each.role is Role.FACTOR), *program.penalties):
        yield f"site {name!r} is a factor statement, from which no data can be simulated"
    for name in layout.scaled:
        yield f"site {name!r} is scaled, so its density is not that of any simulator"
    for units in layout.units:
        if units.role is Role.ENTRIES:
            yield f"site {units.name!r} is one joint observation"
        if units.censored:
            yield f"site {units.name!r} is censored, at times that no simulator knows"
    for name in lagged:
        yield f"the distribution of {name!r} is computed from its own observed values"
    for name in moving:
        yield f"the observed value of {name!r} depends on the parameters"
    for site in program.latent:
        if math.prod(site.shape) >= max(program.count, 2):
            yield f"site {site.name!r} has a latent variable for each row"
    if program.size > _MOST_PARAMETERS:
        yield f"the model has {program.size} parameters, and their limit is {_MOST_PARAMETERS}"
    if program.size >= program.count:
        yield f"there are too few rows: {program.count} observations for {program.size} parameters"
    if reverse_only:
        yield "a part of the model, such as odeint, has no forward-mode derivative"


def score_obstacle(program: Program) -> str | None:
    """Why it needs the user's own estimating function."""
    for site in program.observed:
        family, own = site.family, "RobustABC(model, estimating_function=...)"
        if family.recipe is None or not (family.smooth or (family.discrete and not site.event)):
            return (
                f"there is no default estimating function for the distribution of {site.name!r}: it needs "
                f"an inverse CDF or whole-number values, and arguments that are arrays. Pass your own: {own}"
            )
        if family.recipe.kinked:
            return (
                f"the score of {site.name!r} jumps at the mode, and the default estimating function must be "
                f"continuous. Use SoftLaplace, or pass your own: {own}"
            )
    return None
