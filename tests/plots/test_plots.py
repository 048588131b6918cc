import importlib
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from robabc_jax.base.errors import InputError
from robabc_jax.plots.predictive import plot_predictive_check
from robabc_jax.results.comparison import Comparison
from robabc_jax.results.posterior import Posterior


def test_a_marginal_is_the_density_of_the_draws(posterior):
    figure = posterior.plot(parameters="Type")
    assert [panel.get_title().split("\n")[0] for panel in figure.axes] == ["Type[T.T2]", "Type[T.T3]"]
    x, y = figure.axes[0].lines[0].get_data()
    # A window of one sd around the mode holds 1,500 draws, so its height is known to 2.6 %.
    np.testing.assert_allclose(y, stats.norm.pdf(x, 3.9, 0.5), atol=4 * 0.026 * 0.8)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_ruined_classical_posterior_stays_visible_beside_the_robust_one(posterior):
    ruined = replace(posterior, draws={name: 1e9 * x for name, x in posterior.draws.items()})
    figure = Comparison(posterior, ruined).plot(parameters=["Intercept", "var(residual)"])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["robust", "classical"]
    assert figure.axes[1].get_xscale() == "log"
    assert [panel.get_xlabel() for panel in figure.axes] == ["", "log scale"]
    for panel in figure.axes:
        robust, classical = (line.get_ydata().max() for line in panel.lines[:2])
        assert classical == pytest.approx(robust)


def test_a_forest_puts_each_median_on_its_name(posterior):
    medians = {
        tick.get_text(): x
        for panel in posterior.plot("forest").axes
        for tick, x in zip(panel.get_yticklabels(), panel.lines[0].get_xdata(), strict=True)
    }
    assert medians == posterior.summary()["median"].to_dict()


def test_a_trace_of_many_chains_shows_a_few_and_says_so(rng):
    x = rng.normal(size=(1000, 20))
    figure = Posterior({"x": x}).plot("trace")
    np.testing.assert_array_equal([line.get_ydata() for line in figure.axes[0].lines], x[:4])
    assert "4 of 1,000" in figure.get_supxlabel()


def test_a_long_interaction_keeps_both_of_its_levels(rng):
    name = "treatment[T.GRP94+IgG_100]:gender[T.male]"
    assert Posterior({name: rng.normal(size=(2, 50))}).plot().axes[0].get_title().replace("\n", "") == name


def test_stuck_draws_can_still_be_seen():
    x, y = Posterior({"x": np.full((2, 30), 7.0)}).plot().axes[0].lines[0].get_data()
    assert x[y.argmax()] == pytest.approx(7, abs=0.05)


def test_the_weights_plot_labels_only_outliers(posterior):
    labels = [{text.get_text() for text in panel.texts} for panel in posterior.plot("weights").axes]
    assert labels == [{"r10", "r20"}, {"Zoë"}]


def test_a_numbered_row_stands_at_its_number(posterior):
    count = len(posterior.estimate.row_weights)
    panel = replace(posterior.estimate, rows=[str(100 + 2 * i) for i in range(count)]).plot().axes[0]
    assert panel.texts
    assert [text.xy[0] for text in panel.texts] == [int(text.get_text()) for text in panel.texts]


def test_a_gross_error_does_not_flatten_the_predictive_check(rng):
    figure = plot_predictive_check([*rng.normal(size=999), 1e9], rng.normal(size=(2, 30, 1000)))
    assert max(figure.axes[0].get_xlim()[1], figure.axes[1].get_ylim()[1]) < 20
    assert figure.axes[1].texts[0].get_text().strip() == "1e+09"
    assert "observed, off the scale" in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda p: p.plot("pairs"), "marginals, forest, trace"),
        (lambda p: p.plot(parameters="nope"), "nope"),
        (lambda p: replace(p, estimate=None).plot("weights"), "no robust estimate"),
        (lambda p: Posterior({"x": np.ones((2, 9, 100))}).plot(), "parameters="),
        (lambda p: plot_predictive_check(np.ones(5), np.ones((9, 4))), r"\(9, 4\)"),
        (lambda p: plot_predictive_check([1, np.nan], np.ones((9, 2))), "finite"),
    ],
)
def test_a_figure_that_cannot_be_drawn_names_the_cause(draw, cause, posterior):
    with pytest.raises(InputError, match=cause):
        draw(posterior)


@pytest.mark.parametrize(
    "figure", ["distributions", "means", "predictive", "residuals", "violins", "weights"]
)
def test_a_missing_library_names_its_extra(monkeypatch, figure):
    for name in [name for name in sys.modules if name.startswith(("matplotlib", "robabc_jax.plots."))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"robabc-jax\[plot\]"):
        importlib.import_module(f"robabc_jax.plots.{figure}")


@pytest.mark.parametrize("kind", ["marginals", "forest", "trace", "weights"])
def test_a_figure_is_drawn_in_the_users_axes_and_nowhere_else(posterior, kind):
    from matplotlib.figure import Figure

    count, figure = len(posterior.plot(kind).axes), Figure()
    other, place = figure.subplots(1, 2)
    assert posterior.plot(kind, ax=place) is figure and len(figure.axes) == count + 1
    assert not (other.has_data() or figure.legends or figure.get_supxlabel())
    given = Figure().subplots(count)
    assert posterior.plot(kind, ax=given).axes == list(given) and all(each.has_data() for each in given)
    with pytest.raises(InputError, match=f"{count} panels"):
        posterior.plot(kind, ax=Figure().subplots(count + 1))


def test_counts_are_checked_as_frequencies_in_which_the_zeros_stand_alone(rng):
    y = np.append(np.zeros(40), rng.poisson(100, 60))
    panel = plot_predictive_check(y, rng.poisson(100, (50, 100))).axes[0]
    heights = [bar.get_height() for bar in panel.patches]
    assert (panel.get_xticklabels()[0].get_text(), heights[0], sum(heights)) == ("0", 40, 100)
