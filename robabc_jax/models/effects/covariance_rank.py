"""Refuse random effects whose covariance parameters no data of this design could tell apart."""

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.models.effects.grouping import Factor
from robabc_jax.models.effects.structure import Effects

_TOLERANCE = 1e-9


def check_identifiable(effects: Effects, factor: Factor) -> None:
    """The matrices ∂V/∂θⱼ of one factor and the identity must be linearly independent."""
    patterns = np.asarray(factor.patterns)
    traces, flat = np.einsum("jlaa->j", patterns), patterns.reshape(len(patterns), -1)
    gram = np.block([[flat @ flat.T, traces[:, None]], [traces, np.array([len(effects.index)])]])
    lengths = np.sqrt(np.maximum(np.diag(gram), _TOLERANCE))
    if np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] < _TOLERANCE:
        raise InputError(
            f"the covariances of ({' + '.join(effects.names)} | {effects.group}) are not identifiable: its "
            "levels have too few rows, or too little variation within them, for so many random effects"
        )
