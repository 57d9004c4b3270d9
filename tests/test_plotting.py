import io
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import degrakit
from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    diagnostics,
    plotting,
)
from degrakit.datasets import load_alloy_a
from degrakit.exceptions import DataError
from degrakit.model_selection import UnitKFold

FAMILIES = [
    "WienerRE",
    "GammaRE",
    "InverseGaussianRE",
    "NLMELeastSquares",
    "NLMEMaximumLikelihood",
    "SemorFrailty",
]
USE = {"temp_c": 60}


def draw(plot, *args, **options):
    ax = Figure().subplots()
    assert plot(*args, ax=ax, **options) is ax
    return ax


def artist(ax, label):
    (found,) = [one for one in ax.get_children() if str(one.get_label()).startswith(label) and one.axes is ax]
    return found


def band_at(ax, label, x):
    points = artist(ax, label).get_paths()[0].vertices
    heights = points[np.isclose(points[:, 0], x, rtol=1e-9), 1]
    return heights.min(), heights.max()


def shaded(ax):
    patch = artist(ax, "Extrapolated")
    x = ax.transData.inverted().transform(patch.get_transform().transform(patch.get_path().vertices))[:, 0]
    return x.min(), x.max()


def texts(ax):
    """The text of the figure as an SVG reader sees it."""
    import matplotlib

    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return [
        node.text.strip()
        for node in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")
        if node.text
    ]


def wear(n=18, hot=False):
    rng = np.random.default_rng(0)
    temp_c = np.resize([80, 100, 120], n)
    speed = np.exp(0.03 * (temp_c - 100))[:, None] if hot else 1
    steps = rng.lognormal(0, 0.2, (n, 1)) * rng.gamma(np.full((n, 8), 40.0) * speed, 1 / 40)
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), 9), "time": np.tile(np.arange(9.0), n)})
    return X.assign(temp_c=np.repeat(temp_c, 9)), pd.Series(
        2 + np.insert(steps, 0, 0, axis=1).cumsum(axis=1).ravel()
    )


def every_figure(model, unit=0, **at):
    for plot in (
        plotting.plot_paths,
        plotting.plot_reliability,
        plotting.plot_probability,
        plotting.plot_curve,
    ):
        yield draw(plot, model, **at)
    yield draw(plotting.plot_comparison, [model, model], **at)
    if unit is not None:
        yield draw(plotting.plot_forecast, model, unit=unit, **at)
    yield draw(plotting.plot_residuals, model)
    yield draw(plotting.plot_residuals, model, kind="normal")
    if at:
        yield draw(plotting.plot_paths, model)
        yield draw(plotting.plot_life_stress, model, **at)


def check_visible(ax):
    """Some line of the figure lies within its axes."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.concatenate([line.get_xydata() for line in ax.lines]).T
    assert np.sum((x >= left) & (x <= right) & (y >= bottom) & (y <= top)) > 10
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend().get_texts()


@pytest.fixture(scope="module")
def alloy():
    return SemorFrailty(threshold=1.6, response="log", n_knots=2).fit(*load_alloy_a(return_X_y=True))


@pytest.fixture(scope="module")
def heated():
    return WienerRE(threshold=9, time_scale="linear", covariates={"temp_c": "arrhenius"}).fit(*wear(hot=True))


def test_matplotlib_loads_on_first_use_and_pyplot_only_without_axes():
    script = """
import sys
from degrakit import SemorFrailty, datasets, plotting
assert "matplotlib" not in sys.modules
model = SemorFrailty(threshold=1.6, n_knots=2).fit(*datasets.load_alloy_a(return_X_y=True))
import matplotlib.figure
matplotlib.use("agg")
before = dict(matplotlib.rcParams)
plotting.plot_paths(model, ax=matplotlib.figure.Figure().subplots())
assert "matplotlib.pyplot" not in sys.modules and dict(matplotlib.rcParams) == before
assert plotting.plot_paths(model).figure.number == 1
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_draws_falling_ratios_under_stress(family):
    X, y = wear(hot=True)
    y = (X["unit"] + 50) * np.exp(-y / 20)
    model = getattr(degrakit, family)(
        threshold=0.7, baseline="divide", response="log", covariates={"temp_c": "arrhenius"}
    )
    for ax in every_figure(model.fit(X, y), at=USE):
        check_visible(ax)
    assert sum(
        bar.get_height() * bar.get_width() for bar in draw(plotting.plot_effects, model).patches
    ) == pytest.approx(1)
    paths = draw(plotting.plot_paths, model)
    assert paths.get_ylabel() == "Ratio to first reading"
    assert artist(paths, "Threshold").get_ydata() == pytest.approx(0.7)
    starts = [path[0, 1] for group in paths.collections for path in group.get_segments()]
    assert starts == pytest.approx([1] * model.n_units_)


def test_paths_show_the_readings_the_prediction_and_the_spread_of_new_units(alloy):
    X, y = load_alloy_a(return_X_y=True)
    ax = draw(plotting.plot_paths, alloy, until=0.15)
    drawn = np.concatenate(ax.collections[0].get_segments())
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(np.column_stack([X["time"], y]), axis=0))
    t, mean = artist(ax, "Fitted mean").get_data()
    np.testing.assert_allclose(mean, alloy.predict(pd.DataFrame({"unit": -1, "time": t})))
    new = alloy.simulate(pd.DataFrame({"unit": range(5000), "time": 0.15}), random_state=1)
    lower, upper = band_at(ax, "90% of new units", 0.15)
    assert (np.mean(new < lower), np.mean(new > upper)) == pytest.approx((0.05, 0.05), abs=0.015)
    assert shaded(ax) == pytest.approx((0.12, 0.15))


def test_reliability_shows_the_model_its_limits_and_the_observed_curve(alloy):
    ax = draw(plotting.plot_reliability, alloy, confidence=0.8, until=0.15)
    t, fitted = artist(ax, "Fitted").get_data()
    np.testing.assert_allclose(fitted, alloy.reliability_(t), atol=1e-12)
    limits = alloy.reliability_interval(0.11, confidence=0.8).iloc[0]
    assert band_at(ax, "80% confidence", 0.11) == pytest.approx((limits["lower"], limits["upper"]))
    observed = diagnostics.kaplan_meier(alloy)["reliability"]
    np.testing.assert_allclose(artist(ax, "Kaplan").get_xydata()[1:], observed.reset_index())
    assert shaded(ax) == pytest.approx((0.12, 0.15))


def test_the_band_is_that_of_a_bootstrap_inside_a_pipeline(heated):
    X, y = wear(hot=True)
    celsius = FunctionTransformer(lambda X: X.assign(temp_c=X["kelvin"] - 273.15))
    pipeline = make_pipeline(celsius, Bootstrap(heated, n_resamples=39, random_state=0))
    pipeline.fit(X.assign(kelvin=X["temp_c"] + 273.15).drop(columns="temp_c"), y)
    ax = draw(plotting.plot_reliability, pipeline, at={"kelvin": 333.15}, until=30)
    limits = pipeline[-1].reliability_interval(24, at=USE).iloc[0]
    assert band_at(ax, "95% confidence", 24) == pytest.approx((limits["lower"], limits["upper"]))
    assert limits["lower"] != pytest.approx(heated.reliability_interval(24, at=USE)["lower"].item())
    assert ax.get_legend().get_title().get_text() == "At kelvin = 333.15\n(outside the tested range)"


def test_an_automodel_draws_with_its_threshold_of_the_moment():
    auto = (
        AutoModel(threshold=9, candidates=[WienerRE(time_scale="linear")])
        .fit(*wear())
        .set_params(threshold=8)
    )
    for ax in every_figure(auto):
        check_visible(ax)
    assert artist(draw(plotting.plot_paths, auto), "Threshold").get_label() == "Threshold, 8"


@pytest.mark.parametrize(("paper", "law"), [("lognormal", "lognorm"), ("weibull", "weibull_min")])
def test_probability_paper_makes_its_distribution_straight(alloy, paper, law):
    from scipy import stats

    ax = draw(plotting.plot_probability, alloy, paper=paper)
    p = np.array([0.01, 0.2, 0.6, 0.95])
    x, y = ax.transData.transform(np.column_stack([getattr(stats, law)(2, scale=0.1).ppf(p), p])).T
    assert np.diff(y) / np.diff(x) == pytest.approx((y[1] - y[0]) / (x[1] - x[0]))
    np.testing.assert_allclose(artist(ax, "Observed").get_ydata(), (np.arange(12) + 0.5) / 21)


def test_semor_readings_collapse_onto_the_curve_and_the_frailty_has_a_density(alloy):
    X, _ = load_alloy_a(return_X_y=True)
    ax = draw(plotting.plot_curve, alloy)
    age, reading = artist(ax, "Readings").get_data()
    np.testing.assert_allclose(
        np.sort(age), np.sort(X["time"] * X["unit"].map(alloy.unit_effects_["frailty"]))
    )
    assert np.std(reading - np.interp(age, *artist(ax, "Common curve").get_data())) < 0.012
    frailty, density = artist(draw(plotting.plot_effects, alloy), "Kernel").get_data()
    assert (frailty * density).sum() * (frailty[1] - frailty[0]) == pytest.approx(1, abs=0.01)


def test_the_time_scale_of_a_wiener_process_is_its_mean_rise(heated):
    t, scale = artist(draw(plotting.plot_curve, heated, at=USE), "Λ").get_data()
    np.testing.assert_allclose(
        scale, heated.predict(pd.DataFrame({"unit": -1, "time": t} | USE)) - 2, atol=1e-9
    )


def test_residuals_are_those_of_the_diagnostics(alloy):
    expected = np.sort(diagnostics.residuals(alloy)["residual"].dropna())
    for kind in ("time", "normal"):
        points = max(
            draw(plotting.plot_residuals, alloy, kind=kind).lines, key=lambda line: len(line.get_ydata())
        )
        np.testing.assert_allclose(np.sort(points.get_ydata()), expected)


def test_models_of_one_class_are_named_by_what_differs(alloy):
    other = SemorFrailty(threshold=1.6, response="log", n_knots=3).fit(*load_alloy_a(return_X_y=True))
    ax = draw(plotting.plot_comparison, [alloy, other], until=0.15)
    t, reliability = artist(ax, "SemorFrailty(n_knots=3)").get_data()
    np.testing.assert_allclose(reliability, other.reliability_(t), atol=1e-12)


def test_scores_are_drawn_against_knots(alloy):
    grid = {"semorfrailty__n_knots": [2, 0, "auto", 1]}
    search = GridSearchCV(make_pipeline(alloy), grid, cv=UnitKFold(3)).fit(*load_alloy_a(return_X_y=True))
    ax = draw(plotting.plot_knots, search)
    line, _, (bars,) = ax.containers[0]
    scores = search.cv_results_["mean_test_score"][[1, 3, 0]]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[0, 1, 2], scores]))
    folds = pd.DataFrame(search.cv_results_).filter(like="split").iloc[[1, 3, 0]]
    errors = (folds - folds.iloc[scores.argmax()]).sem(axis=1)
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], errors, atol=1e-12)
    check_visible(draw(plotting.plot_paths, search))


@pytest.mark.parametrize("family", ["WienerRE", "GammaRE", "NLMELeastSquares", "SemorFrailty"])
def test_the_forecast_band_meets_the_threshold_at_the_remaining_life(family):
    X, y = wear()
    model = getattr(degrakit, family)(threshold=9).fit(X[X["unit"] > 0], y[X["unit"] > 0])
    left = model.remaining_life(X[:4], y[:4], confidence=0.8).iloc[0]
    ax = draw(plotting.plot_forecast, model, X[:4], y[:4], confidence=0.8)
    t, level = artist(ax, "Median forecast").get_data()
    assert np.interp(9, level, t) == pytest.approx(3 + left["median"], rel=1e-3)
    outline = artist(ax, "80% band").get_paths()[0]
    for end in ("lower", "upper"):
        assert outline.contains_point((3 + 0.99 * left[end], 9)) != outline.contains_point(
            (3 + 1.01 * left[end], 9)
        )


def test_a_failed_unit_has_no_forecast(alloy):
    legend = draw(plotting.plot_forecast, alloy, unit=1).get_legend()
    assert legend.get_title().get_text() == "Unit 1: already failed"
    assert [text.get_text() for text in legend.get_texts()] == ["Readings", "Threshold, 1.6"]


def test_life_against_stress_is_straight_on_arrhenius_axes(heated):
    ax = draw(plotting.plot_life_stress, heated, at=USE)
    temp_c, life = artist(ax, "Median").get_data()
    assert life[::8] == pytest.approx([heated.percentile_(0.5, at={"temp_c": one}) for one in temp_c[::8]])
    x, y = ax.transData.transform(np.column_stack([temp_c, life])).T
    assert np.diff(y) / np.diff(x) == pytest.approx((y[1] - y[0]) / (x[1] - x[0]))
    limits = heated.percentile_interval(0.1, at={"temp_c": temp_c[6]}).iloc[0]
    assert band_at(ax, "95% confidence", temp_c[6]) == pytest.approx(
        (limits["lower"], limits["upper"]), rel=2e-3
    )
    assert artist(ax, "B10 in use").get_xydata()[0] == pytest.approx([60, heated.percentile_(0.1, at=USE)])
    crossed = diagnostics.crossing_times(heated).query("failed")["time"]
    np.testing.assert_allclose(np.sort(artist(ax, "Crossed").get_ydata()), np.sort(crossed))
    assert shaded(ax)[1] == pytest.approx(80)


def test_stress_that_steps_or_does_not_act_on_the_clock_is_drawn():
    X, y = wear(hot=True)
    scaled = GammaRE(threshold=9, time_scale="linear", covariates=["temp_c"], covariate_effect="scale").fit(
        X, y
    )
    X.loc[(X["time"] > 4) & (X["temp_c"] == 80), "temp_c"] = 85
    stepped = WienerRE(threshold=9, time_scale="linear", covariates=["temp_c"]).fit(X, y)
    for model in (scaled, stepped):
        for ax in every_figure(model, at=USE):
            check_visible(ax)
    assert "temp_c = 80 → 85" in texts(draw(plotting.plot_paths, stepped))
    assert "Kaplan–Meier" not in " ".join(texts(draw(plotting.plot_reliability, scaled, at=USE)))


def test_a_destructive_test_with_censoring_is_drawn_as_points():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"time": np.repeat(np.arange(8.0), 9), "temp_c": np.tile([70, 80, 90], 24)})
    y = 20 - X["time"] * np.exp(0.05 * (X["temp_c"] - 80)) + rng.normal(0, 1, len(X))
    X["censored"] = (y > 20).astype(int)
    model = NLMEMaximumLikelihood(
        threshold=14, unit=None, path="linear", covariates=["temp_c"], censored="censored"
    )
    for ax in every_figure(model.fit(X, np.minimum(y, 20)), unit=None, at=USE):
        check_visible(ax)
    with pytest.raises(DataError, match="one reading a unit"):
        draw(plotting.plot_forecast, model, unit=0)
    ax = draw(plotting.plot_paths, model)
    assert not ax.collections
    assert sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() == "^") == X["censored"].sum()


def test_a_crowd_of_units_makes_a_small_file_of_few_artists():
    model = WienerRE(threshold=9, time_scale="linear", noise=False).fit(*wear(4000))
    for plot in (plotting.plot_paths, plotting.plot_residuals):
        ax = draw(plot, model)
        ax.figure.savefig(file := io.BytesIO(), format="svg")
        assert len(ax.get_children()) < 30
        assert file.tell() < 400_000
    assert (
        artist(draw(plotting.plot_paths, model), "Readings").get_label() == "Readings (2,000 of 4,000 units)"
    )


@pytest.mark.parametrize("text", ["$x^$", "_a", "<script>", r"\$x^\$ $"])
def test_the_users_text_stays_text(text):
    X, y = wear()
    y[5] += 2
    X = X.assign(unit=X["unit"].astype(str).replace("0", text), lot=np.where(X["unit"] % 2, text, "b"))
    X = X.rename(columns={"time": text, "lot": text * 2})
    model = WienerRE(
        threshold=12, time=text, time_scale="linear", noise=False, random_effects=False, covariates=[text * 2]
    )
    at = {text * 2: text}
    model.fit(X, y)
    assert texts(draw(plotting.plot_residuals, model)).count(text) == 2  # the axis and the outlier
    assert f"{text * 2} = {text}" in texts(draw(plotting.plot_paths, model))
    assert {text, text * 2} <= set(texts(draw(plotting.plot_life_stress, model, at=at)))
    assert texts(draw(plotting.plot_comparison, {text: model}, at=at)).count(text) == 2
    assert any(
        one.startswith(f"Unit {text}: ") for one in texts(draw(plotting.plot_forecast, model, unit=text))
    )


def test_paths_need_no_threshold_and_take_a_moving_one():
    model = SemorFrailty(n_knots=0).fit(*wear())
    assert "Threshold" not in " ".join(texts(draw(plotting.plot_paths, model)))
    t, level = artist(
        draw(plotting.plot_paths, model, threshold=lambda t: 12 - t / 2), "Threshold"
    ).get_data()
    np.testing.assert_allclose(level, 12 - t / 2)


def test_bad_calls_are_refused_before_anything_is_drawn(alloy, heated):
    for error, message, plot, model, options in (
        (DataError, "temp_c", plotting.plot_reliability, heated, {}),
        (DataError, "covariates=", plotting.plot_life_stress, alloy, {}),
        (DataError, "covariate= must be", plotting.plot_life_stress, heated, {"covariate": "volts"}),
        (DataError, "Say which unit", plotting.plot_forecast, alloy, {}),
        (DataError, "no unit 'z'", plotting.plot_forecast, alloy, {"unit": "z"}),
        (ValueError, "until must be", plotting.plot_paths, alloy, {"until": -1}),
        (ValueError, "confidence must be", plotting.plot_reliability, alloy, {"confidence": 95}),
        (ValueError, "paper must be", plotting.plot_probability, alloy, {"paper": "a4"}),
        (ValueError, "effect must be", plotting.plot_effects, alloy, {"effect": "rate"}),
        (TypeError, "search over n_knots", plotting.plot_knots, alloy, {}),
        (TypeError, "list of fitted models", plotting.plot_comparison, alloy, {}),
    ):
        ax = Figure().subplots()
        with pytest.raises(error, match=message):
            plot(model, ax=ax, **options)
        assert not ax.has_data()


def test_a_long_legend_goes_below_the_axes_only_where_the_layout_makes_room(alloy):
    def boxes(n_models, layout):
        figure = Figure(layout=layout)
        ax = plotting.plot_comparison({f"Model {n}": alloy for n in range(n_models)}, ax=figure.subplots())
        figure.draw_without_rendering()
        return figure.bbox, ax.bbox, ax.xaxis.label.get_window_extent(), ax.get_legend().get_window_extent()

    page, _, label, keys = boxes(5, "constrained")
    assert page.y0 <= keys.y0 < keys.y1 <= label.y0 and page.x0 <= keys.x0 < keys.x1 <= page.x1
    for _, axes, _, keys in (boxes(2, "constrained"), boxes(5, None)):
        assert axes.contains(*keys.min) and axes.contains(*keys.max)


@pytest.mark.parametrize(("n_long", "n_columns"), [(1, 3), (4, 2), (6, 1)])
def test_a_legend_below_the_axes_has_the_columns_that_fit(alloy, n_long, n_columns):
    names = [
        f"Least-squares curves (paris, log scale), run {n}" if n < n_long else f"Least squares {n}"
        for n in range(6)
    ]
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    keys = plotting.plot_comparison(dict.fromkeys(names, alloy), ax=figure.subplots()).get_legend()
    figure.draw_without_rendering()
    assert len({round(text.get_window_extent().x0) for text in keys.get_texts()}) == n_columns
    assert 0 <= keys.get_window_extent().x0 < keys.get_window_extent().x1 <= figure.bbox.x1
