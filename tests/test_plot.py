import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bernjax as bj
from bernjax._density import empirical

matplotlib.use("Agg")

SUPPORT = (10, 30)
RNG = np.random.default_rng(0)
VALUES = 10 + 20 * RNG.beta(2, 3, 60)
EDGES = np.array([10, 12, 16, 18, 24, 30])
KINDS = {
    "values": VALUES,
    "rounded": VALUES.round(),
    "sketch": bj.Sketch(SUPPORT).update(VALUES),
    "grouped": bj.Grouped(EDGES, [3, 20, 0, 30, 7]),
    "censored": bj.Censored(
        np.r_[VALUES[:20], VALUES[20:] - 1], np.r_[VALUES[:20], VALUES[20:50] + 2, [np.inf] * 10]
    ),
    "noisy": bj.Noisy(VALUES + RNG.normal(0, 2, 60), 2.0),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fits():
    return {name: bj.fit(data, SUPPORT, degree=3) for name, data in KINDS.items()}


def labelled(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def panel(fit, kind):
    return labelled(fit.plot(kind).axes[0])


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_every_kind_of_data_gets_four_panels_in_its_own_units(fits, name):
    figure = fits[name].plot()
    figure.canvas.draw()
    titles = [ax.get_title() for ax in figure.axes]
    assert titles == ["Density", "Cumulative distribution", "Quantiles", "Choice of degree"]

    x, density = figure.axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == SUPPORT
    np.testing.assert_allclose(density, fits[name].dist.prob(x), atol=1e-6)
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    fitted, seen = figure.axes[2].lines[0].get_data()
    assert np.median(abs(fitted - seen)) < 1.5


def test_the_band_is_the_estimates(fits):
    drawn = panel(fits["values"], "density")
    x = drawn["fit"].get_xdata()
    band = fits["values"].estimate(lambda d: d.prob(x))
    outline = drawn["95% pointwise band"].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == x[200], 1]) == {band.lower[200], band.upper[200]}


def test_one_panel_goes_on_the_given_axes(fits):
    figure = pyplot.figure()
    left, right = (part.subplots() for part in figure.subfigures(1, 2))
    assert fits["values"].plot(ax=left) is figure
    assert fits["values"].plot("cdf", ax=right) is figure
    assert [ax.get_title() for ax in figure.axes] == ["Density", "Cumulative distribution"]
    assert len(pyplot.get_fignums()) == 1


def test_weights_count_as_copies():
    fit = bj.fit([12, 20, 29], SUPPORT, degree=3, sample_weight=[3, 1, 0])
    x, levels = panel(fit, "cdf")["data"].get_data()
    np.testing.assert_allclose(x, [10, 12, 12, 20, 20, 30])
    np.testing.assert_allclose(levels, [0, 0, 0.75, 0.75, 1, 1])


def test_quantiles_are_those_of_the_fit(fits):
    fitted, seen = panel(fits["values"], "quantiles")["data"].get_data()
    np.testing.assert_allclose(seen, np.sort(VALUES))
    np.testing.assert_allclose(fits["values"].dist.cdf(fitted), np.arange(0.5, 60) / 60, atol=1e-4)


def test_a_histogram_keeps_its_bins(fits):
    heights, edges, _ = panel(fits["grouped"], "density")["data"].get_data()
    np.testing.assert_allclose(edges, EDGES)
    np.testing.assert_allclose(heights, KINDS["grouped"].counts / 60 / np.diff(EDGES))


def test_bins_of_rounded_values_hold_whole_cells(fits):
    edges = panel(fits["rounded"], "density")["data"].get_data().edges
    np.testing.assert_allclose(edges[1:-1] % 1, 0.5)


def test_a_single_repeated_value_can_be_drawn():
    heights, edges, _ = panel(bj.fit([10] * 5, SUPPORT, degree=3), "density")["data"].get_data()
    assert edges[0] == 10
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_noisy_values_are_compared_with_the_blurred_fit(fits):
    x, cdf = panel(fits["noisy"], "cdf")["fit, with noise"].get_data()
    noise = stats.norm(0, 2).ppf(np.arange(0.5, 500) / 500)
    expected = np.mean(fits["noisy"].dist.cdf(x[::64, None] - noise), axis=1)
    np.testing.assert_allclose(cdf[::64], expected, atol=1e-3)


def test_overlapping_intervals_say_what_they_are_compared_with(fits):
    assert "Turnbull's estimate" in panel(fits["censored"], "cdf")


def test_turnbull_on_a_case_solved_by_hand():
    # The likelihood is p^2 (p + q) q, for masses p in (0.1, 0.2] and q in (0.5, 0.6].
    masses = empirical.turnbull(
        np.array([0, 0.1, 0.5]), np.array([0.2, 0.6, 1]), np.array([2.0, 1, 1])
    )
    np.testing.assert_allclose(masses, [[0.1, 0.5], [0.2, 0.6], [2 / 3, 1 / 3]], atol=1e-6)


def test_turnbull_is_kaplan_meier_under_right_censoring():
    rng = np.random.default_rng(1)
    times, seen = rng.uniform(0, 0.9, 80).round(2), rng.random(80) < 0.6
    masses = empirical.turnbull(times, np.where(seen, times, 1), np.ones(80))
    reference = stats.ecdf(stats.CensoredData.right_censored(times, ~seen)).cdf
    exact = masses.left == masses.right
    np.testing.assert_array_equal(masses.left[exact], np.unique(times[seen]))
    np.testing.assert_allclose(
        masses.mass.cumsum()[exact], reference.evaluate(masses.left[exact]), atol=1e-5
    )


def test_the_path_marks_the_choice_and_skips_undefined_scores():
    fit = bj.fit(VALUES, SUPPORT, degree=range(12), criterion="changepoint")
    drawn = panel(fit, "path")
    assert drawn[f"degree {fit.degree} (chosen)"].get_xdata()[0] == fit.degree
    scores = drawn["change-point ratio"].get_ydata()
    np.testing.assert_array_equal(np.isnan(scores), fit.path.score == -np.inf)
    assert np.nanargmax(scores) == fit.degree


def test_the_path_of_a_fixed_degree_is_one_point(fits):
    ax = fits["values"].plot("path").axes[0]
    assert "degree 3 (fixed)" in labelled(ax)
    assert ax.lines[0].get_xydata().tolist() == [[3, fits["values"].log_likelihood]]


def test_mistakes_are_named_and_leave_no_figure(fits):
    with pytest.raises(ValueError, match=r"Unknown kind 'qq'.*'quantiles'"):
        fits["values"].plot("qq")
    with pytest.raises(TypeError, match=r"one matplotlib Axes, not list"):
        fits["values"].plot(ax=[None, None])
    with pytest.warns(bj.FitWarning):
        failed = bj.fit_batch([[np.nan, 12.0]], SUPPORT, degree=3)[0]
    with pytest.raises(ValueError, match="no fitted density"):
        failed.plot("path")
    assert not pyplot.get_fignums()


def test_without_matplotlib_it_says_what_to_install(fits, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fits["values"].plot()


@pytest.fixture(scope="module")
def frame():
    years = np.repeat(np.arange(2001, 2011), 30)
    return pd.DataFrame({"year": years, "cost in $": 10 + (years - 2000) * RNG.beta(2, 3, 300)})


def test_a_columns_name_reaches_the_axes_and_the_summary(frame):
    column = frame["cost in $"].mask(frame.index < 3)
    fit = bj.fit(column, SUPPORT, degree=3, nan_policy="omit")
    density, cdf, *_ = fit.plot().axes
    density.figure.canvas.draw()
    assert density.get_xlabel() == cdf.get_xlabel() == "cost in $"
    assert "of cost in $" in fit.summary() and "3 rows with a missing value" in fit.summary()


def test_a_few_groups_are_overlaid_and_more_are_stacked(frame):
    fits = bj.fit_batch(frame.groupby("year")["cost in $"], SUPPORT, degree=3)
    few = fits[:3].plot().axes[0]
    assert list(labelled(few)) == ["2001", "2002", "2003"]
    assert few.get_legend().get_title().get_text() == "year"
    x, y = labelled(few)["2002"].get_data()
    np.testing.assert_allclose(y, fits.loc[2002].dist.prob(x), atol=1e-6)

    ridges = fits.plot().axes[0]
    assert [label.get_text() for label in ridges.get_yticklabels()] == list(map(str, fits.keys))
    assert ridges.get_ylabel() == "year" and len(fits.plot("cdf").axes[0].lines) == 10
    assert fits.loc[2002].plot("cdf").axes[0].get_title().endswith("year = 2002")


def test_a_group_with_no_fit_is_named():
    with pytest.warns(bj.FitWarning):
        fits = bj.fit_batch({"a": VALUES, "b": [np.nan]}, SUPPORT, degree=3)
    assert list(labelled(fits.plot().axes[0])) == ["a", "b (no fit)"]


def test_a_smooth_fit_has_three_panels_and_a_band():
    fit = bj.fit(VALUES, SUPPORT, smooth=True)
    assert len(fit.plot().axes) == 3
    drawn = panel(fit, "density")
    x = drawn["fit"].get_xdata()[200]
    outline, band = (
        drawn["95% pointwise band"].get_paths()[0].vertices,
        fit.estimate(lambda d: d.prob(x)),
    )
    np.testing.assert_allclose(np.sort(outline[outline[:, 0] == x, 1]), band[2:], rtol=0.1)
