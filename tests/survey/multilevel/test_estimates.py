"""Estimates of small areas, against cases whose answer is known."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from benchmarks.area_study import simulated_population
from benchmarks.common import covers
from surveymiss import missing, survey
from surveymiss.survey._integration.multilevel import quantiles, reduction

DATA = simulated_population(np.random.default_rng(0), 8, 150)
SAMPLE = DATA.query("area > 0").sample(300, random_state=0)
CENSUS = survey.Population(DATA.assign(region=DATA["area"] // 4, coin=np.arange(len(DATA)) % 2))


def fit(formula, reference=CENSUS, sample=SAMPLE, **options):
    return survey.integrate(formula, reference, sample, method="multilevel", **{"draws": 200, "rng": 1} | options)


def cells(data, count):
    return survey.Population(data[["area", "x"]].drop_duplicates().assign(n=count), counts="n")


@pytest.fixture(scope="module")
def binary():
    return fit("binary ~ x + (1 | area)", draws=1000)


@pytest.fixture(scope="module")
def skewed():
    return fit("skewed ~ x + (1 | area)", draws=1000)


def test_an_area_with_no_rows_is_estimated_and_marked(binary):
    means = binary.mean(by="area")
    assert means.n.tolist() == [0, *SAMPLE.groupby("area").size()]
    assert ["no rows" in note for note in means.note] == [True] + [False] * 7
    assert means.se[0] > 1.5 * means.se[1:].max()


def test_areas_add_up_to_regions_and_to_the_whole(binary):
    areas, regions, whole = binary.total(by="area"), binary.total(by="region"), binary.total()
    np.testing.assert_allclose(areas.estimate.reshape(2, 4).sum(axis=1), regions.estimate)
    assert regions.n.sum() == 300 and not any(regions.note)
    assert areas.contrast(np.ones(8)).se == pytest.approx(whole.se, rel=0.08)
    np.testing.assert_allclose(binary.mean(by="area").estimate * 150, areas.estimate)
    np.testing.assert_allclose(binary.proportion(by="area").estimate[1::2] * 150, areas.estimate)


def test_groups_that_the_model_lacks_have_a_note(binary):
    result = binary.mean(by="coin")
    assert np.isnan(result.n).all() and all("lacks 'coin'" in note for note in result.note)


def test_a_sample_that_is_the_whole_population_gives_its_own_figures(monkeypatch):
    whole, areas = fit("skewed ~ x + (1 | area)", sample=DATA), DATA.groupby("area")["skewed"]
    np.testing.assert_allclose(whole.mean(by="area").upper, areas.mean())
    np.testing.assert_allclose(whole.cdf(1.5, by="area").lower, areas.apply(lambda y: (y <= 1.5).mean()))
    for most in (2000, 0):
        monkeypatch.setattr(quantiles, "_MOST_UNITS_SIMULATED", most)
        assert whole.quantile(0.3, by="area").lower.tolist() == [np.sort(y)[44] for _, y in areas]


def test_a_small_population_adds_its_own_binomial_noise():
    """With 20,000 rows the share is known, so 40 other units vary as 40 coins do."""
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"area": rng.integers(2, size=20_000), "y": rng.random(20_000) < 0.3})
    census = survey.Population({"area": [0, 0, 1], "small": [1, 0, 0], "n": [40, 1e7, 1e7]}, counts="n")
    total = fit("y ~ (1 | area)", census, sample, draws=4000).total(by="small")
    assert total.se[1] == pytest.approx(np.sqrt(40 * 0.3 * 0.7), rel=0.05)
    assert [total.lower[1], total.upper[1]] == pytest.approx(stats.binom.interval(0.95, 40, 0.3), abs=1)


def test_shares_of_a_population_have_no_noise_and_no_totals():
    shares, huge = (fit("binary ~ x + (1 | area)", cells(DATA, count)) for count in (1 / 32, 1e12))
    np.testing.assert_allclose(shares.mean(by="area").se, huge.mean(by="area").se, rtol=1e-3)
    with pytest.raises(ValueError, match="numbers of units"):
        shares.total()


def test_three_levels_in_a_large_sample_are_each_areas_own():
    counts = np.array([[5000, 1000, 4000], [2000, 3000, 5000], [7000, 500, 2500]])
    area, level = np.divmod(np.repeat(np.arange(9), counts.ravel()), 3)
    census = survey.Population({"area": [0, 1, 2], "n": [1e9] * 3}, counts="n")
    model = fit("C(y) ~ (1 | area)", census, {"area": area, "y": 2 * level + 1}, draws=2000)
    result, shares = model.proportion(by="area"), counts.ravel() / 10_000
    np.testing.assert_allclose(result.estimate, shares, atol=0.001)
    np.testing.assert_allclose(result.se, np.sqrt(shares * (1 - shares) / 10_000), rtol=0.06)
    np.testing.assert_allclose(model.mean(by="area").estimate, counts @ [1, 3, 5] / 10_000, atol=0.003)


def test_indicators_are_correlated_as_they_must_be(skewed):
    shares = fit("level ~ x + (1 | area)", draws=1000).proportion(by="area")
    assert (shares.contrast({"a": 1, "b": 1, "c": 1}).se < 0.2 * shares.se[::3]).all()
    cdf = skewed.cdf([1.51, 1.5], by="area")
    assert (cdf.contrast({1.51: 1, 1.5: -1}).se < 0.25 * cdf.se[::2]).all()


def test_inverting_the_cdf_agrees_with_simulating_the_population(skewed, monkeypatch):
    simulated = skewed.quantile([0.2, 0.5, 0.9], by="area")
    monkeypatch.setattr(quantiles, "_MOST_UNITS_SIMULATED", 0)
    inverted = skewed.quantile([0.2, 0.5, 0.9], by="area")
    assert (np.abs(inverted.estimate - simulated.estimate) < 0.5 * simulated.se).all()
    assert np.mean(inverted.se / simulated.se) == pytest.approx(1, abs=0.07)


def test_areas_that_differ_in_spread_or_in_slope_get_their_own_tails():
    rng = np.random.default_rng(0)
    area, x = rng.integers(6, size=6000), rng.integers(2, size=6000)
    spread, slope = np.array([0.6, 1.4, 1, 1, 1, 1]), np.array([1, 1, 0, 2, 1, 1])
    sample = pd.DataFrame({"area": area, "x": x, "y": slope[area] * (x - 0.5) + spread[area] * rng.normal(size=6000)})
    model = fit("y ~ x + (1 | area)", cells(sample, 1e6), sample)
    truth = (stats.norm.cdf(-1, -slope / 2, spread) + stats.norm.cdf(-1, slope / 2, spread)) / 2
    np.testing.assert_allclose(model.cdf(-1, by="area").estimate, truth, atol=0.025)
    np.testing.assert_allclose(model.quantile(truth[1], by="area").estimate[1], -1, atol=0.12)


def test_with_nothing_to_borrow_the_errors_are_the_textbooks():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"area": rng.integers(2, size=2500), "y": rng.normal(size=2500)})
    census = survey.Population({"area": [0, 1], "n": [1e9] * 2}, counts="n")
    model = fit("y ~ (1 | area)", census, sample, draws=3000)
    assert model.mean().se == pytest.approx(1 / 50, rel=0.06)
    assert model.cdf(0).se == pytest.approx(0.5 / 50, rel=0.06)
    # One quantile's SE has the noise of a density estimate, so several are averaged.
    p = np.linspace(0.2, 0.8, 7)
    textbook = np.sqrt(p * (1 - p)) / stats.norm.pdf(stats.norm.ppf(p)) / 50
    assert np.mean(model.quantile(p).se / textbook) == pytest.approx(1, rel=0.06)


def test_the_residual_variance_allows_for_the_effects_that_were_fitted():
    """With two rows in each area, the mean square within areas is the unbiased estimate."""
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=(300, 1)) + rng.normal(size=(300, 2))
    sample = pd.DataFrame({"area": np.repeat(np.arange(300), 2), "y": y.ravel()})
    summary = fit("y ~ (1 | area)", survey.Population(sample), sample, model="linear").summary().to_pandas()
    assert summary["estimate"].iloc[-1] == pytest.approx(np.sqrt(y.var(axis=1, ddof=1).mean()), rel=0.02)


def test_heavy_tails_are_not_taken_for_areas_that_differ_in_spread():
    rng = np.random.default_rng(0)
    area, x = rng.integers(60, size=1800), rng.normal(size=1800)
    sample = pd.DataFrame({"area": area, "x": x, "y": 10 * x + rng.laplace(size=1800) ** 3 / 20})
    summary = fit("y ~ x + (1 | area)", survey.Population(sample), sample).summary().to_pandas()
    assert summary["term"].iloc[-1] == "SD of (1 | area)" and summary["lower"].iloc[-1] < 0.2


def test_a_skewed_outcomes_mean_is_not_its_median():
    data = simulated_population(np.random.default_rng(1), 4, 3000)
    means = fit("skewed ~ x + (1 | area)", cells(data, 1e6), data).mean(by="area")
    np.testing.assert_allclose(
        means.estimate, data.groupby(["area", "x"])["skewed"].mean().groupby("area").mean(), 0.03
    )


@pytest.mark.parametrize("replicated", [False, True])
def test_a_surveys_error_is_its_designs(replicated):
    """Where the covariate fixes the outcome, the estimate is the survey's own."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(60), 10)
    rows = pd.DataFrame({"psu": psu, "area": psu % 2, "x": rng.normal(size=60)[psu] + rng.normal(size=600), "w": 1e4})
    design = survey.Design(rows, weights="w", clusters="psu")
    design = design.to_replicates("jackknife") if replicated else design
    sample = rows.assign(y=rows["x"] + rng.normal(0, 0.01, 600))
    model = fit("y ~ x + (1 | area)", design, sample, model="linear", draws=1500)
    for ours, theirs in [
        (model.mean(by="area"), design.mean("x", by="area", df=29)),
        (model.total(by="area"), design.total("x", by="area", df=29)),
    ]:
        assert (np.abs(ours.estimate - theirs.estimate) < 0.02 * theirs.se).all()
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.08)
        np.testing.assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.1)
    assert model.quantile(0.5).se == pytest.approx(design.quantile("x", 0.5).se, rel=0.25)
    assert np.isnan(model.mean(by="psu").lower).all() and "one cluster" in model.mean(by="psu").note[0]


def test_few_rows_of_a_survey_give_students_interval():
    x = np.array([1.0, 2, 4, 7, 8, 3, 5, 6, 2, 9])
    design = survey.Design({"area": np.repeat([0, 1], 5), "x": x, "w": [1e5] * 10}, weights="w")
    sample = pd.DataFrame({"area": np.arange(100) % 2, "x": np.linspace(0, 10, 100)})
    sample["y"] = sample["x"] + np.random.default_rng(0).normal(0, 0.01, 100)
    result = fit("y ~ x + (1 | area)", design, sample, model="linear", draws=3000).mean(by="area")
    # The design's own correction, for its ten rows, is on top of the group's.
    assert result.se[0] == pytest.approx(stats.sem(x[:5]) * np.sqrt(10 / 9), rel=0.04)
    assert result.upper[0] - result.lower[0] == pytest.approx(2 * stats.t.ppf(0.975, 4) * result.se[0], rel=0.06)


def test_a_lacking_interaction_widens_the_intervals_and_is_named():
    data = simulated_population(np.random.default_rng(2), 15, 2000)
    truth, census = data.groupby(["area", "x"])["crossed"].mean(), cells(data, 1e6)
    lacking = fit("crossed ~ x + (1 | area)", census, data).mean(by=["area", "x"])
    assert covers(lacking, truth.to_numpy()).mean() > 0.85 and "(1 | area:x)" in lacking.remarks[-1]
    assert not fit("crossed ~ x + (1 | area/x)", census, data).mean(by=["area", "x"]).remarks


def test_ties_and_thin_tails(skewed):
    assert [bool(note) for note in skewed.quantile([0.005, 0.5, 0.995]).note] == [True, False, True]
    assert ["often too narrow" in note for note in skewed.quantile(0.5, by="area").note] == [True] + [False] * 7
    assert skewed.cdf([-1, np.inf]).estimate == pytest.approx([0, 1])
    zeros = fit("np.maximum(y, 0) ~ x + (1 | area)")
    assert "linear model" in repr(zeros) and "one spread" in zeros.cdf(1).note[0]
    whole = fit("np.round(5 * y) ~ x + (1 | area)", cells(DATA, 1e6))
    assert "normal scores" in repr(whole) and not (whole.quantile([0.3, 0.6], by="area").estimate % 1).any()
    assert whole.cdf(3).estimate == whole.cdf(3.9).estimate


def test_a_linear_models_summary_is_in_the_outcomes_units():
    data = simulated_population(np.random.default_rng(3), 150, 40)
    data = data.assign(y=1e9 + 100 * data["y"], x=data["x"] + 1e9)
    summary = fit("y ~ x + (1 | area)", survey.Population(data), data, model="linear").summary().to_pandas()
    assert summary["term"].tolist() == ["Intercept", "x", "SD of (1 | area)", "SD of the residual"]
    means = (data["y"] - 40 * (data["x"] - 1e9)).groupby(data["area"]).mean()
    assert summary["estimate"][1:].tolist() == pytest.approx([40, np.sqrt(means.var() - 100**2 / 40), 100], rel=0.06)
    assert summary["estimate"][0] + summary["estimate"][1] * data["x"].mean() == pytest.approx(data["y"].mean(), abs=5)


@pytest.mark.parametrize("outcome", ["level", "skewed"])
def test_one_seed_gives_one_result_however_the_rows_come(outcome, monkeypatch):
    def table(sample, **options):
        model = fit(f"{outcome} ~ x + (1 | area)", sample=sample, **options)
        model = pickle.loads(pickle.dumps(model))
        return (model.proportion if outcome == "level" else model.mean)(by="area").to_pandas()

    expected, seen, count = table(SAMPLE), [], reduction._of_batch
    monkeypatch.setattr(reduction, "_of_batch", lambda columns, batch: seen.append(len(batch)) or count(columns, batch))
    lazy = pl.from_pandas(SAMPLE[::-1].astype({"area": float})).lazy()
    pd.testing.assert_frame_equal(table(lazy, batch_size=70), expected)
    assert sum(seen) == 300 and len(seen) > 1


def test_the_reference_supplies_an_area_level_predictor():
    formula, given = "binary ~ region + (1 | area)", SAMPLE.assign(region=SAMPLE["area"] // 4)
    assert fit(formula).coefficients.equals(fit(formula, sample=given).coefficients)


def test_no_variance_and_separation_are_no_errors():
    sample = pd.DataFrame({"area": np.repeat(np.arange(8), 40), "x": np.arange(320) % 4, "y": np.arange(320) // 4 % 2})
    assert fit("y ~ (1 | area)", cells(DATA, 1e6), sample).mean(by="area").estimate == pytest.approx(0.5, abs=0.015)
    separated = fit("y ~ C(x) + (1 | area)", cells(DATA, 1e6), sample.assign(y=sample["y"] * (sample["x"] < 3)))
    assert 0.002 < separated.mean(by="x").upper[3] < 0.06


def test_fits_of_imputations_are_pooled():
    fits = [fit("binary ~ x + (1 | area)", sample=SAMPLE.assign(x=SAMPLE["x"].clip(k / 10)), rng=k) for k in (0, 1)]
    pooled, each = missing.pool(fits), [own.mean(by="area") for own in fits]
    np.testing.assert_allclose(pooled.mean(by="area").estimate, (each[0].estimate + each[1].estimate) / 2)
    np.testing.assert_allclose(pooled.coefficients, (fits[0].coefficients + fits[1].coefficients) / 2)


def test_the_plot_has_the_direct_estimates(binary):
    ax = binary.plot()
    order = [int(label.get_text()) for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), SAMPLE.groupby("area")["binary"].mean().reindex(order))
    assert (np.diff(ax.lines[1].get_xdata()) >= 0).all()


@pytest.mark.simulation
def test_coverage():
    hits = []
    for seed in range(8):
        data = simulated_population(np.random.default_rng(seed), 25, 60)
        census, sample, areas = survey.Population(data), data.sample(250, random_state=seed), data.groupby("area")
        binary, skewed = (fit(f"{name} ~ x + (1 | area)", census, sample) for name in ("binary", "skewed"))
        hits.append(
            [
                covers(binary.mean(by="area"), areas["binary"].mean().to_numpy()),
                covers(skewed.mean(by="area"), areas["skewed"].mean().to_numpy()),
                covers(skewed.quantile(0.1, by="area"), areas["skewed"].apply(lambda y: np.sort(y)[5]).to_numpy()),
            ]
        )
    assert np.mean(hits, axis=(0, 2)) == pytest.approx(0.95, abs=0.04)
