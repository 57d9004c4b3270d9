import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.standards import ShelfLife

PUBLISHED = [
    ("leblond_potency", "b2 b5 b7", {"lower": 95}, ("0.2287", "0.4360"), "one_line", "25.9958"),
    ("leblond_potency", "b3 b4 b5", {"lower": 95}, ("0.1831", "21.738"), "common_slope", "23.3973"),
    ("leblond_potency", "b4 b5 b8", {"lower": 95}, ("1.9554", "72.124"), "separate_lines", "15.84488"),
    ("leblond_potency", "b4 b5 b8", {"lower": 95, "error": "pooled"}, None, "separate_lines", "15.6061"),
    ("leblond_related", "", {"upper": 0.3}, ("1.9554", "72.124"), "separate_lines", "15.8449"),
    ("leblond_related", "", {"upper": 0.3, "error": "pooled"}, None, "separate_lines", "15.6061"),
    ("jmp_stability", "", {"lower": 95}, ("0.3291", "19.888"), "common_slope", "23.47505"),
    ("jmp_stability", "", {"lower": 95, "pool_alpha": 0}, None, "one_line", "29.98567"),
    ("jmp_stability", "", {"lower": 95, "pool_alpha": 1}, None, "separate_lines", "23.11596"),
    ("handbook_p602", "", {"lower": 90}, (), "one_line", "23.3188"),
    ("handbook_p609", "", {"lower": 90}, ("0.0528", "0.9795"), "one_line", "32.8018"),
    ("handbook_p615", "", {"lower": 90}, ("0.3645", "22.866"), "common_slope", "17.50"),
]


def printed_like(value, text):
    return f"{value:.{len(text.partition('.')[2])}f}"


@pytest.mark.parametrize(("name", "kept", "settings", "f", "model", "months"), PUBLISHED)
def test_published_cases_to_their_printed_digits(reference, name, kept, settings, f, model, months):
    X, y = reference(f"standards/q1e_{name}", kept and f"batch in {kept.split()}")
    study = ShelfLife(unit="batch", time="month", **settings).fit(X, y)
    assert (study.model_, printed_like(study.shelf_life_, months)) == (model, months)
    if f is not None:
        assert tuple(printed_like(*pair) for pair in zip(study.anova_["F"], f, strict=True)) == f
    if name == "handbook_p615":
        assert study.batches_["shelf_life"].round(2).tolist() == [17.50, 21.68, 33.56]


def brute_force(X, y, lower, upper, error):
    """The procedure on full design matrices, with a search for each crossing."""
    dummies, t, y = pd.get_dummies(X["unit"]).to_numpy(float), X["time"].to_numpy(float), y.to_numpy()
    k = dummies.shape[1]
    designs = {
        "separate_lines": lambda d, t: np.column_stack([d, d * t[:, None]]),
        "common_slope": lambda d, t: np.column_stack([d, t]),
        "one_line": lambda d, t: np.column_stack([np.ones(len(t)), t]),
    }
    s1, s2, s3 = (np.linalg.lstsq(design(dummies, t), y, rcond=None)[1][0] for design in designs.values())
    df = len(y) - 2 * k
    p = [stats.f.sf(gap / (k - 1) / (s1 / df), k - 1, df) for gap in (s2 - s1, s3 - s2) if k > 1]
    model = "one_line" if min(p, default=1) >= 0.25 else "separate_lines" if p[0] < 0.25 else "common_slope"
    matrix = designs[model](dummies, t)
    inverse = np.linalg.inv(matrix.T @ matrix)
    beta = inverse @ matrix.T @ y

    def life(batch):
        own = dummies[:, batch] == 1 if (model, error) == ("separate_lines", "separate") else slice(None)
        errors = (y - matrix @ beta)[own]
        df = len(errors) - (len(beta) if isinstance(own, slice) else 2)
        q = stats.t.ppf(0.95 if None in (lower, upper) else 0.975, df)

        def margin(time):
            row = designs[model](np.eye(k)[[batch]], np.array([time]))[0]
            room = min(row @ beta - (lower or -np.inf), (upper or np.inf) - row @ beta)
            return room - q * np.sqrt(errors @ errors / df * row @ inverse @ row)

        return 0 if margin(0) <= 0 else np.inf if margin(1e7) > 0 else optimize.brentq(margin, 0, 1e7)

    return model, p, [life(batch) for batch in range(k)]


def test_unbalanced_designs_of_every_kind_agree_with_brute_force(batches):
    rng, seen = np.random.default_rng(0), set()
    for seed in range(60):
        k, trend = rng.integers(1, 5), rng.choice([-0.2, 0, 0.2])
        slopes, levels = rng.normal(trend, rng.choice([0, 0.05]), k), rng.normal(100, rng.choice([0, 2]), k)
        X, y = batches(slopes, levels, seed=seed)
        X = X[(rng.random(len(X)) < 0.6) | X["time"].isin([3, 6, 9])]
        lower, upper = [(97, None), (None, 103), (97, 103)][seed % 3]
        error = ["separate", "pooled"][seed % 2]
        with warnings.catch_warnings(action="ignore", category=ModelFitWarning):
            study = ShelfLife(lower=lower, upper=upper, error=error).fit(X, y[X.index])
        model, p, lives = brute_force(X, y[X.index], lower, upper, error)
        assert study.model_ == model
        np.testing.assert_allclose(study.anova_["p_value"], p, rtol=1e-6)
        np.testing.assert_allclose(
            [study.shelf_life_, *study.batches_["shelf_life"]], [min(lives), *lives], rtol=1e-7
        )
        seen |= {model, *study.batches_["limit"], *({0, np.inf} & set(lives))}
    assert seen == {"one_line", "common_slope", "separate_lines", "lower", "upper", "none", 0, np.inf}


@pytest.mark.parametrize(
    ("slopes", "levels", "model", "life"),
    [
        ((0, 0, 0), (99.1, 99.1, 99.1), "one_line", np.inf),
        ((-0.1, -0.1, -0.1), (99.1, 99.1, 99.1), "one_line", 41),
        ((-0.1, -0.1, -0.1), (99.1, 98.3, 99.7), "common_slope", 33),
        ((-0.1, -0.2, 0), (99.1, 99.1, 99.1), "separate_lines", 20.5),
    ],
)
def test_exact_lines_are_not_judged_by_rounding_error(batches, slopes, levels, model, life):
    with pytest.warns(ModelFitWarning, match="exactly on a line"):
        study = ShelfLife(lower=95).fit(*batches(slopes, levels, noise=0))
    assert (study.model_, study.shelf_life_) == (model, pytest.approx(life, rel=1e-12))
    assert "nan" not in study.summary()


def test_the_units_of_time_and_value_only_rescale_the_life(batches):
    X, y = batches()
    life = ShelfLife(lower=95).fit(X, y).shelf_life_
    other = ShelfLife(upper=-95e-9).fit(X.assign(time=X["time"] * 1e6), -1e-9 * y)
    assert other.shelf_life_ == pytest.approx(life * 1e6)


def test_one_batch_needs_no_column_and_gets_a_note(batches):
    X, y = batches([-0.2], [100])
    study = ShelfLife(lower=95, unit=None).fit(X[["time"]], y)
    assert study.shelf_life_ == pytest.approx(brute_force(X, y, 95, None, "separate")[2][0])
    assert study.findings_["code"].tolist() == ["few_batches"]
    assert study.anova_.empty


@pytest.mark.parametrize(
    ("covered", "caps"), [(9, [18, 13.5, 9, 13.5, 9, 9, 9, 9, 9]), (24, [36, 30, 24, 30, 24, 24, 24, 24, 24])]
)
def test_a_proposal_is_the_lesser_of_the_life_and_the_cap(batches, covered, caps):
    X, y = batches((0, 0, 0), noise=0.1)
    X = X[X["time"] <= covered]
    study = ShelfLife(lower=90).fit(X, y[X.index])
    assert caps == [
        study.proposal(storage=storage, significant_change=change)
        for storage in ("room", "refrigerated", "frozen")
        for change in ("none", "accelerated", "intermediate")
    ]
    assert study.proposal(significant_change=None) == study.proposal(significant_change=False) == caps[0]
    assert study.findings_["code"].tolist() == ["beyond_cap"]
    assert f"No more than {caps[0]:g} months" in " ".join(study.summary().split())
    short = ShelfLife(lower=95).fit(*batches())
    assert short.proposal() == short.shelf_life_ < 36
    with pytest.raises(ValueError, match="significant_change must be one of"):
        study.proposal(significant_change=True)


def test_a_proposal_says_when_a_short_batch_would_allow_less(batches):
    X, y = batches()
    X = X.query("unit != 'b2' or time <= 6")
    study = ShelfLife(lower=95).fit(X, y[X.index])
    with pytest.warns(ModelFitWarning, match=r"'b2' covers 6.*12 months"):
        assert study.proposal() == study.shelf_life_


def test_readings_out_of_specification_are_named(batches):
    with pytest.warns(ModelFitWarning, match="'b1' is out of specification at the start, so by ICH Q1E"):
        assert ShelfLife(lower=95).fit(*batches(levels=(100, 94, 100))).shelf_life_ == 0
    X, y = batches(noise=1)
    with pytest.warns(ModelFitWarning, match="'b0' has a reading out of specification at the start"):
        assert ShelfLife(lower=95).fit(X, y.mask(y.index == 0, 94.9)).shelf_life_ > 0
    study = ShelfLife(lower=95).fit(X, y.mask(y.index == 4, 94.9))
    assert study.findings_["code"].tolist() == ["readings_out_of_specification"]


def test_a_bend_warns_if_the_lines_are_extrapolated_against_it(batches):
    X, y = batches((0, 0, 0), noise=0.2)
    with pytest.warns(ModelFitWarning, match="bend downward.*do not extrapolate"):
        ShelfLife(lower=95).fit(X, y - 0.006 * X["time"] ** 2)
    levelling = ShelfLife(lower=95).fit(X, y + 4 * np.expm1(-X["time"] / 10))
    assert levelling.findings_[["code", "severity"]].to_numpy().tolist() == [["not_straight", "note"]]


@pytest.mark.parametrize("row", [0, 4, 13, 26])
def test_a_slip_is_found_wherever_it_is(batches, row):
    X, y = batches()
    where = f"of batch '{X['unit'][row]}' at time {X['time'][row]}[)]"
    with pytest.warns(ModelFitWarning, match=where):
        ShelfLife(lower=90).fit(X, y + 5 * (y.index == row))


def test_a_step_of_the_last_digit_is_no_slip_but_calendar_years_are_said(batches):
    X, y = batches()
    coarse = ShelfLife(upper=0.5, error="pooled").fit(X, 0.05 + 0.01 * (y.index == 4))
    assert coarse.findings_["code"].tolist() == ["beyond_cap"]
    with pytest.warns(ModelFitWarning, match="calendar times"):
        ShelfLife(lower=95).fit(X.assign(time=2020 + X["time"] / 12), y)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("unit != 'b1' or time == 0", "batch 'b1' has one time only"),
        ("time in (3, 24)", "no batch has more than two"),
        ("unit != 'b1' or time in (3, 24)", "'b1' has only two readings.*pooled"),
    ],
)
def test_too_few_readings_are_refused(batches, rows, message):
    X, y = batches((-0.1, -0.5, -0.1))
    with pytest.raises(DataError, match=message):
        ShelfLife(lower=95).fit(X.query(rows), y[X.query(rows).index])


@pytest.mark.parametrize(
    "settings",
    [
        {"lower": None},
        {"lower": "95"},
        {"upper": 90},
        {"confidence": 95},
        {"pool_alpha": 25},
        {"error": "both"},
    ],
)
def test_a_bad_parameter_is_named(batches, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ShelfLife(**{"lower": 95} | settings).fit(*batches())


def test_the_summary_shows_the_tests_and_each_life(batches):
    study = ShelfLife(lower=95).fit(*batches())
    for number in (*study.anova_["F"], *study.anova_["p_value"], *study.batches_["shelf_life"]):
        assert f"{number:.6g}" in study.summary()
