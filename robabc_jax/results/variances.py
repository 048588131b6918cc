"""Standard deviations, correlations and intraclass correlations, from the draws of the variances."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from robabc_jax.models.families.family import Family
from robabc_jax.results.heterogeneity import shares

_RESIDUAL = "var(residual"


def beside_variances(
    draws: Mapping[str, np.ndarray], kinds: Mapping[str, str], family: type[Family], typical: float = 0.0
) -> dict[str, tuple[str, np.ndarray]]:
    """The kind and the draws of each, by name. The parameters themselves come first.

    ``typical`` is a meta-analysis's sampling variance.
    """
    found = {
        name: (kinds[name], draws[name])
        for name in draws
        if kinds.get(name) in ("variance", "covariance", "correlation")
    }
    variances = {
        name: own for name, (kind, own) in found.items() if kind == "variance" and name.startswith("var(")
    }
    found |= {f"sd{name[3:]}": ("scale", np.sqrt(own)) for name, own in variances.items()}
    found |= {name: ("scale", own) for name, own in family.derived(draws).items()}
    for a, b in permutations(variances, 2):
        (first, _, group), second = a[4:-1].rpartition("|"), b[4:-1]
        name = f"cov({first},{second})" if second.endswith(f"|{group}") else ""
        if a.startswith(f"{_RESIDUAL}|") and b.startswith(f"{_RESIDUAL}|"):  # Of two visits.
            name = f"cov({a[13:-1]},{b[13:-1]}|residual)"
        if name in draws:
            found[f"cor{name[3:]}"] = "derived", draws[name] / np.sqrt(variances[a] * variances[b])
    intercepts = {name[14:-1]: own for name, own in variances.items() if name.startswith("var(Intercept|")}
    residuals = {
        name[12:-1]: own
        for name, own in variances.items()
        if name.startswith((f"{_RESIDUAL})", f"{_RESIDUAL}|"))
    }
    for level, residual in ({"": family.latent_variance} if family.latent_variance else residuals).items():
        total = sum(intercepts.values()) + residual
        found |= {f"icc({group}{level})": ("share", own / total) for group, own in intercepts.items()}
    return found | {name: ("share", own) for name, own in shares(intercepts, typical).items() if typical}
