"""The examples of docs/own_model.md, against what theory says of their posteriors."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

PAGE = Path(__file__).parents[2] / "docs" / "own_model.md"


@pytest.fixture(scope="module")
def page():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


@pytest.mark.slow
def test_the_pairwise_score_gives_the_spread_of_the_full_likelihood(page):
    means, mu = page["rows"].mean(1), page["composite"].draws["mu"]
    assert page["composite"].method == "exact"
    assert abs(mu.mean() - means.mean()) < 0.2 * stats.sem(means)
    assert mu.std() == pytest.approx(stats.sem(means), rel=0.12)


@pytest.mark.slow
def test_the_scoring_rule_ignores_newcombs_two_errors(page):
    clean, draws = page["times"][page["times"] > 0], page["scored"].draws
    assert abs(np.median(draws["mu"]) - clean.mean()) < 0.5 * stats.sem(clean)
    assert np.median(draws["sigma"]) == pytest.approx(clean.std(), rel=0.1)
    assert draws["mu"].std() == pytest.approx(stats.sem(clean), rel=0.15)


@pytest.mark.slow
def test_the_black_box_is_adjusted_and_ignores_gross_waits(page):
    logs = np.log(page["black_box"].draws["mean"])
    assert page["black_box"].method == "adjusted"
    # The sandwich of min(E, 2), for a standard exponential E.
    error = np.sqrt((2 - 6 * np.exp(-2) - (1 - np.exp(-2)) ** 2) / 80) / (1 - 3 * np.exp(-2))
    assert logs.std() == pytest.approx(error, rel=0.12)
    assert abs(logs.mean() - np.log(page["waits"][:78].mean())) < error
