"""Generated formulas against R's ``model.matrix`` and lme4. ``r_formulas/record.R`` explains the facts."""

from collections import Counter
from pathlib import Path

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables.table import read_table

FOLDER = Path(__file__).with_name("r_formulas")
TABLE = read_table(FOLDER / "table.csv")
PROBE = np.sin(np.arange(1, len(TABLE) + 1))


def compared(matrix, width, rank, span, columns):
    if matrix.shape[1] != rank:
        return "wider" if matrix.shape[1] > rank else "different"
    if not np.isclose(np.linalg.norm(matrix @ np.linalg.lstsq(matrix, PROBE)[0]), span, rtol=1e-6):
        return "different"
    if width > rank:
        return "same space"  # R's columns are redundant, so it has no coding to compare with
    return "same" if np.isclose(np.abs(PROBE @ matrix).sum(), columns, rtol=1e-6) else "different"


def outcome(formula, *recorded):
    fixed, *random = ([float(number) for number in facts.split(";")] for facts in recorded)
    try:
        design = build_design(formula, TABLE)
    except InputError as error:
        empty_in_r = any(facts[-4] == 0 for facts in (fixed, *random))
        return "refused" if empty_in_r or "R would silently drop" in str(error) else "different"
    random.sort(key=lambda facts: facts[0])  # lme4 lists nested groups from the inside
    if [len(term.levels) for term in design.random] != [facts[0] for facts in random]:
        return "different"
    found = {compared(design.fixed, *fixed)}
    found |= {compared(term.columns, *facts[1:]) for term, facts in zip(design.random, random, strict=True)}
    if ("wider" in found) != any("R would leave out" in note for note in design.notes):
        return "different"
    return next(kind for kind in ("different", "wider", "same space", "same") if kind in found)


def test_a_formula_is_coded_as_in_r_or_the_difference_is_announced():
    lines = [line.split("\t") for line in (FOLDER / "facts.tsv").read_text().splitlines()]
    outcomes = {line[0]: outcome(*line) for line in lines}
    assert [formula for formula, kind in outcomes.items() if kind == "different"] == []
    assert Counter(outcomes.values()) == {"same": 340, "same space": 29, "wider": 6, "refused": 23}
