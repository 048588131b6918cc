import io
import re

import pytest

from robabc_jax.base.escaping import for_figure, listing, plain
from robabc_jax.plots.predictive import plot_predictive_check
from robabc_jax.results.comparison import Comparison

MARKUP = "$\\x$<i>\x1b[1m\x9b\r\u202e"


@pytest.fixture
def results(make_estimate, make_posterior, rng):
    """Results with markup in every place that a user's text can reach."""
    estimate = make_estimate(
        names=(MARKUP, *"abcd"),
        rows=(MARKUP,) * 36,
        group_weights={MARKUP: {MARKUP: 0.1}},
        formula=MARKUP,
        warnings=(MARKUP,),
    )
    fields = {"estimate": estimate, "formula": MARKUP, "priors": {MARKUP: MARKUP}}
    robust, classical = (make_posterior({MARKUP: rng.normal(at, 1, (2, 99))}, **fields) for at in (0, 9))
    return estimate, robust, Comparison(robust, classical), robust.contrast({MARKUP: 2})


def test_text_holds_no_control_codes(results):
    for result in results:
        assert all(line.isprintable() for line in str(result).split("\n"))
        assert r"<i>\x1b[1m" in str(result)
    assert results[2].verdict.isprintable()


def test_html_holds_no_markup_of_the_user(results):
    for result in results:
        page = result._repr_html_()
        assert "<i>" not in page
        assert "&lt;i&gt;" in page
        assert not re.search(r"\$[^<]*\$", page)


def test_figures_draw_dollars_as_dollars(results, rng):
    estimate, posterior, *_ = results
    check = plot_predictive_check(rng.normal(size=9), rng.normal(size=(5, 9)), label=MARKUP)
    for figure in (estimate.plot(), check, *map(posterior.plot, ("marginals", "forest", "trace"))):
        # As mathtext, the unknown symbol would fail to draw.
        image = io.StringIO()
        figure.savefig(image, format="svg")
        assert r"\x$" in image.getvalue()


def test_ordinary_labels_are_left_alone():
    for label in ("Zoë", "温度", "a\u00a0b", "می\u200cخواهم", "I(x < 3)"):
        assert plain(label) == label


def test_long_labels_and_lists_are_shortened():
    assert for_figure("a" * 30 + "b" * 30, limit=9) == "aaaa…bbbb"
    assert listing("abcde", limit=2) == "a, b and 3 more"
