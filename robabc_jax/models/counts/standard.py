"""A design as the rough fit and the equations see it, with a linear predictor that varies by about 1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.models.counts.start import rough_predictor
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.censored import AT_A_LIMIT, limits_of
from robabc_jax.models.families.laws import Laws

_NO_LIMIT = 1e15


class Standard(NamedTuple):
    """The user's coefficients are ``origin + unit ×`` those of this ``design``."""

    design: Design
    laws: Laws
    origin: np.ndarray
    unit: float
    zero_change: np.ndarray  # the user's coefficients of ``zero`` are this times the shape

    @classmethod
    def of(cls, design: Design) -> "Standard":
        zero, change = orthonormalise(design.zero.columns) if design.zero else (None, np.zeros((0, 0)))
        y, laws = design.family.encoded(design.response), Laws(design.family, design.trials, None, zero)
        if (sides := design.censoring) is None:
            return cls(replace(design, response=y), laws, np.zeros(design.fixed.shape[1]), 1.0, change)
        # Only here has the response the predictor's units, which may be any.
        seen, ones = sides == 0, np.ones(len(y))
        origin = np.linalg.lstsq(design.fixed, ones)[0] * np.median((y - design.offset)[seen])
        level = design.fixed @ origin + design.offset
        centred = replace(design, response=y - level, offset=0 * level)
        sizes = np.abs(centred.response - rough_predictor(centred, ones))[seen]
        unit = max(1.4826 * float(np.median(sizes)), 1e-3 * float(np.median(np.abs(centred.response)[seen])))
        unit = unit or float(np.std(y[seen]))
        y, (lower, upper) = centred.response / unit, (limits_of(y, sides).T - level) / unit
        # A value that was seen must not pass for one at its limit.
        room = np.maximum(10 * AT_A_LIMIT, 1e-5 * np.abs(y))
        lower, upper = np.minimum(lower, y - room * (sides >= 0)), np.maximum(upper, y + room * (sides <= 0))
        laws = replace(laws, limits=np.column_stack([lower, upper]).clip(-_NO_LIMIT, _NO_LIMIT))
        return cls(replace(centred, response=y), laws, origin, unit, change)
