"""An encoder without its random terms, to and from the JSON values that are stored with a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robabc_jax.formula.censoring import is_censored
from robabc_jax.formula.coding import Coding, Product
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.estimable import Estimable
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import Basis
from robabc_jax.formula.groups import Grouping
from robabc_jax.formula.rank import Dependence
from robabc_jax.formula.reference import Reference
from robabc_jax.formula.residuals import ResidualCoding
from robabc_jax.formula.sigma import SigmaCoding, SigmaSyntax, parse_sigma
from robabc_jax.formula.syntax import Syntax, parse_formula
from robabc_jax.formula.terms import Term, variables_of
from robabc_jax.formula.ties import Nest
from robabc_jax.formula.variables import Predictor
from robabc_jax.formula.zeros import ZeroCoding, parse_zero
from robabc_jax.models.families.table import family_named
from robabc_jax.tables.factors import Factor


def _computed(syntax: Syntax, sigma: SigmaSyntax, zero: Sequence[Term]) -> list[Expression]:
    variables = variables_of([*syntax.fixed, *sigma.terms, *zero])
    return [*variables, *syntax.offsets, *filter(None, [sigma.weights])]


def example_record(value: Predictor) -> Any:
    """A predictor's type and levels, without its rows."""
    if isinstance(value, Factor):
        return value.levels_record()
    return value.columns.shape[1] if isinstance(value, Basis) else None


def example_from(stored: Any) -> Predictor:
    if stored is None:
        return np.empty(0)
    return Basis(np.empty((0, stored))) if isinstance(stored, int) else Factor.from_record(stored)


def reference_record(reference: Mapping[str, Reference]) -> dict[str, Any]:
    """In two parts, since earlier releases read and write the first alone."""
    return {
        "reference": {name: list(each[:4]) for name, each in reference.items()},
        "bulk": {name: list(each[4:]) for name, each in reference.items()},
    }


def recipe_of(encoder: Encoder) -> dict[str, Any]:
    """Variables go by their names. The formula itself is stored beside this."""

    def names(term: Term) -> list[str]:
        return [variable.name for variable in term]

    def products(coding: Coding) -> list[Any]:
        return [[p.name, names(p.term), [[v.name, int(i)] for v, i in p.parts]] for p in coding.products]

    def cells(term: Term, grouping: Grouping | None) -> list[Any]:
        return [names(term), [part.codes.tolist() for part in grouping.parts] if grouping else []]

    def estimable(own: Estimable) -> dict[str, Any]:
        return {
            "products": products(own.planned),
            "dependences": [
                [d.column, d.weights.tolist(), float(d.tolerance), d.others] for d in own.dependences
            ],
            "cells": [cells(*each) for each in own.incomplete.items()],
        }

    sigma, zero = encoder.sigma, encoder.zero
    predictors = variables_of([*encoder.joint.syntax.fixed, *sigma.syntax.terms])
    computed = _computed(encoder.syntax, sigma.syntax, zero.terms if zero else ())
    return {
        "columns": list(encoder.columns),
        "binomial": encoder.family.of_trials,
        "variables": {v.name: example_record(encoder.examples[v]) for v in predictors},
        "states": {v.name: [encoder.states[key] for key in v.calls] for v in computed},
        **estimable(encoder.fixed),
        **({"zero": {"text": zero.text, **estimable(zero.columns)}} if zero else {}),
        **({"residuals": encoder.residuals.record()} if any(encoder.residuals.syntax.texts) else {}),
        **({"levels": encoder.levels.levels_record()} if encoder.levels else {}),
        "cuts": [cells(*each) for each in encoder.cuts.items()],
        "nests": [[name, *each] for name, each in encoder.nests.items()],
        **reference_record(encoder.reference),
        "sigma": [
            sigma.syntax.texts,
            cells(sigma.factors, sigma.cells),
            products(sigma.numeric),
            sigma.centres.tolist(),
        ],
    }


def encoder_from(formula: str, recipe: Mapping[str, Any], family: str) -> Encoder:
    texts, levels, slopes, centres = recipe["sigma"]
    syntax = parse_formula(formula, recipe["columns"])
    sigma = parse_sigma(texts[0], texts[1], recipe["columns"])
    zero = recipe.get("zero")
    of_zero = parse_zero(zero and zero["text"], recipe["columns"])
    named = {variable.name: variable for variable in _computed(syntax, sigma, of_zero)}
    examples = {named[name]: example_from(stored) for name, stored in recipe["variables"].items()}

    def term(names: Sequence[str]) -> Term:
        return tuple(named[name] for name in names)

    def coding(stored: Sequence[Any]) -> Coding:
        return Coding(
            tuple(
                Product(name, term(own), tuple((named[v], i) for v, i in parts))
                for name, own, parts in stored
            )
        )

    def cells(names: Sequence[str], codes: Sequence[Any]) -> Grouping:
        factors = (each for variable in term(names) if isinstance(each := examples[variable], Factor))
        return Grouping(
            tuple(replace(a, codes=np.array(b, np.intp)) for a, b in zip(factors, codes, strict=True))
        )

    def estimable(stored: Mapping[str, Any]) -> Estimable:
        planned = coding(stored["products"])
        found = tuple(
            Dependence(j, np.array(w, float), limit, tuple(o)) for j, w, limit, o in stored["dependences"]
        )
        incomplete = {term(names): cells(names, codes) for names, codes in stored["cells"]}
        return Estimable(planned.without(each.column for each in found), planned, found, incomplete)

    bulk = recipe.get("bulk", {})
    return Encoder(
        formula,
        syntax,
        family_named(family, is_censored(syntax.response)),
        {
            key: dict(state)
            for name, states in recipe["states"].items()
            for key, state in zip(named[name].calls, states, strict=True)
        },
        examples,
        estimable(recipe),
        (),
        SigmaCoding(
            sigma,
            term(levels[0]),
            cells(*levels) if levels[0] else None,
            coding(slopes),
            np.array(centres, float),
        ),
        {name: Reference(*each, *bulk.get(name, ())) for name, each in recipe["reference"].items()},
        {term(names): cells(names, codes) for names, codes in recipe.get("cuts", ())},
        {name: Nest(*each) for name, *each in recipe.get("nests", ())},
        ZeroCoding(zero["text"], of_zero, estimable(zero)) if zero else None,
        Factor.from_record(recipe["levels"]) if "levels" in recipe else None,
        ResidualCoding.from_record(recipe.get("residuals"), recipe["columns"]),
    )
