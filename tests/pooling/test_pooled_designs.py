"""What pooling keeps of a result: its kind, its scale, its bounds, its degrees of freedom and its notes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import pooling_study
from surveymiss import DataError, DataWarning, Estimate, Imputations, datasets, missing, survey
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.rubin import d1_df
from tests.pooling.data import assert_same_rows, design, frames, imputed


@pytest.mark.parametrize("interval", ["wald", "logit", "beta", "korn_graubard"])
def test_a_share_of_zero_keeps_its_upper_limit(interval):
    one = design(frames()[0]).proportion("rare", by="g", interval=interval)
    found = imputed().proportion("rare", by="g", interval=interval)
    assert found.estimate[1] == 0 and found.upper[1] > 0.03
    assert found.upper[1] == pytest.approx(one.upper[1]) and found.n.tolist() == one.n.tolist()
    assert (found.lower >= 0).all() and (found.upper <= 1).all()
    assert found.estimate.reshape(3, 2).sum(axis=1) == pytest.approx(1)
    assert ("reliability" in found.to_pandas()) == (interval == "korn_graubard")


def test_korn_and_graubards_limits_are_at_the_pooled_effective_size():
    found = imputed().proportion("yes", interval="beta")
    share, size = found.estimate[1], found.estimate.prod() / found.se[1] ** 2
    size *= (stats.t.ppf(0.975, 239) / stats.t.ppf(0.975, found.df[1])) ** 2
    assert found.lower[1] == pytest.approx(stats.beta.ppf(0.025, size * share, size * (1 - share) + 1))


def test_a_transformed_estimate_is_pooled_before_the_transform():
    fits = [design(frame).glm("yes ~ y", family="logistic") for frame in frames()]
    logs = missing.pool(fits)
    for function in (np.exp, lambda e: np.exp(e)):
        ratios = missing.pool(pickle.loads(pickle.dumps([fit.transform(function) for fit in fits])))
        np.testing.assert_allclose(
            [ratios.estimate, ratios.lower, ratios.upper], np.exp([logs.estimate, logs.lower, logs.upper])
        )
        assert ratios.to_pandas()["p_value"].tolist() == logs.to_pandas()["p_value"].tolist()


def test_a_function_that_differs_between_imputations_is_pooled_as_it_stands():
    means = [design(f).mean("y").transform(lambda e, spread=f["y"].std(): e / spread) for f in frames()]  # noqa: B008
    assert missing.pool(means).estimate == pytest.approx(np.mean([mean.estimate for mean in means]))


@pytest.mark.parametrize(
    ("analysis", "there", "back", "slope"),
    [
        (lambda s: s.variance("y"), np.log, np.exp, lambda v: 1 / v),
        (lambda s: s.correlation(["x", "y"]), np.arctanh, np.tanh, lambda r: 1 / (1 - r**2)),
    ],
)
def test_variances_and_correlations_are_pooled_on_their_scales(analysis, there, back, slope):
    each = [analysis(design(frame)) for frame in frames()]
    plain = missing.pool([there(e.estimate) for e in each], [(e.se * slope(e.estimate)) ** 2 for e in each], df=20)
    found = analysis(imputed())
    np.testing.assert_allclose(
        [found.estimate, found.lower, found.upper], back([plain.estimate, plain.lower, plain.upper])
    )
    assert found.covariance.diagonal() == pytest.approx(found.se**2)


def test_limits_that_lean_are_pooled_side_by_side():
    def leaning(value):
        return Estimate(
            method="Median", keys={}, estimate=[value], se=2, lower=value - 1.959964, upper=value + 3 * 1.959964
        )

    found = missing.pool([leaning(9), leaning(11)])
    # Between them: (1 + 1/2) × 2 = 3.
    critical = stats.t.ppf(0.975, (7 / 3) ** 2)
    assert [found.lower[0], found.upper[0]] == pytest.approx([10 - critical * 4**0.5, 10 + critical * 12**0.5])


def test_the_degrees_of_freedom_are_at_most_the_designs():
    survey_ = imputed()
    for result in (survey_.mean(["y", "x"]), survey_.proportion("yes", by="g"), survey_.total("y").transform(np.log)):
        assert (result.df <= 20).all() and not any("normal intervals" in remark for remark in result.remarks)
    assert survey_.table("g", "yes").test().df[1] < 2 * 20


def test_barnard_and_rubins_degrees_of_freedom_by_hand():
    # The share between imputations is 0.4, so Rubin's df are 12.5, and the observed ones 11/13 × 10 × 0.6.
    assert missing.pool([1, 2, 3], [2, 2, 2], df=10).df == pytest.approx(1 / (1 / 12.5 + 13 / 66))
    assert missing.pool([1, 2, 3], [0, 0, 0], df=10).df == 2


def test_d1_has_degrees_of_freedom_where_reiters_do_not_exist():
    grid = [d1_df(increase, 2, count, df) for increase in (0.01, 0.5, 4) for count in (2, 3, 20) for df in (2, 6, 30)]
    assert all(0 < df <= 30 for df in grid)


def test_too_few_degrees_of_freedom_get_a_note():
    assert "fewer than 3 degrees" in missing.pool([1, 9, 20], [1, 1, 1], df=5).note[0]
    assert not missing.pool([1, 2, 3], [2, 2, 2], df=10).note[0]


def test_a_regression_stays_one():
    fits = [design(frame).glm("yes ~ y + g", family="logistic") for frame in frames()]
    fit, new = imputed().glm("yes ~ y + g", family="logistic"), {"y": [5.0], "g": ["b"]}
    assert fit.summary().to_pandas()["odds_ratio"].tolist() == pytest.approx(np.exp(fit.estimate))
    assert_same_rows(missing.pool(fits).margins("g"), missing.pool([each.margins("g") for each in fits]))
    names = fit.keys["term"].tolist()
    predictor = fit.contrast([{"Intercept": 1, "y": 5, "g[T.b]": 1}.get(name, 0) for name in names])
    assert fit.predict(new).upper == pytest.approx(1 / (1 + np.exp(-predictor.upper)))


def test_unlike_results_are_refused():
    first, second = map(design, frames(count=2))
    for pair in (
        [first.mean("y"), second.total("y")],
        [first.glm("yes ~ y"), second.glm("yes ~ y", family="logistic")],
        [first.glm("y ~ x"), second.glm("y ~ x + g")],
        [first.mean("y", by="g"), second.mean("y", by="yes")],
        [first.mean("y").test(), second.mean("y").test(null=1)],
        [first.table("g", "yes").test(), second.table("g", "yes").test("wald")],
    ):
        with pytest.raises(DataError, match="differ"):
            missing.pool(pair)


def test_a_group_that_some_imputations_lack():
    copies = frames(count=3)
    copies[1].loc[:9, "g"] = "d"
    survey_ = design(Imputations.from_frames(copies))
    means = survey_.mean("y", by="g")
    assert means.keys["g"].tolist() == list("abcd") and np.isfinite(means.se[:3]).all()
    assert np.isnan(means.estimate[3]) and "Some imputations have no row" in means.note[3]
    with pytest.raises(DataError, match="only some have"):
        survey_.glm("y ~ g")
    with pytest.raises(DataError, match="In imputation 2 of 3: The subset has no row"):
        survey_.subset(lambda d: d["g"].eq("a") & d["g"].ne("d").all())


def test_adjustments_are_repeated_in_each_imputation():
    def adjusted(survey_):
        high = survey_.assign(high=lambda d: d["y"] > 5).poststratify("yes", {False: 3500, True: 2500})
        return high.to_replicates("jackknife").subset("high")

    assert_same_rows(adjusted(imputed()).mean("x"), missing.pool([adjusted(design(f)).mean("x") for f in frames()]))
    assert imputed().weights().tolist() == frames()[0]["w"].tolist()
    with pytest.raises(DataError, match="weights differ between imputations"):
        adjusted(imputed()).weights()
    assert adjusted(imputed()).data[3]["high"].equals(frames()[3]["y"] > 5)


def test_an_imputed_subset_goes_back_into_its_design():
    schools = datasets.api("cluster")
    schools["api00"] = schools["api00"].mask(schools.index % 4 == 0)
    whole = survey.Design(schools, weights="pw", clusters="dnum").poststratify(
        "stype", {"E": 4421, "H": 755, "M": 1018}
    )
    keep = (schools["meals"] > 40).to_numpy()
    imputations = missing.PatternMixture(whole.subset(keep), "api00", given="api99").impute(3, proper=True, rng=1)

    def by_hand(part):
        scores = schools["api00"].copy()
        scores[keep] = part["api00"].to_numpy()
        return whole.assign(api00=scores).subset(keep).total("api00")

    assert_same_rows(survey.as_design(imputations).total("api00"), missing.pool([by_hand(f) for f in imputations]))
    assert len(survey.as_design(imputations).data[0]) == len(schools)


def test_a_frames_imputations_are_independent_rows():
    copies = frames()
    expected = missing.pool([f["y"].mean() for f in copies], [f["y"].sem() ** 2 for f in copies], df=239)
    found = survey.as_design(Imputations.from_frames(copies)).mean("y")
    assert (found.lower, found.df) == (pytest.approx(expected.lower), pytest.approx(expected.df))


def test_imputations_that_cannot_give_an_honest_interval_say_so():
    gappy = frames()[0].assign(y=lambda d: d["y"].mask(d.index % 4 == 0))
    model = missing.PatternMixture(gappy, "y", given="x")
    for imputations, words in (
        (model.impute(3, rng=1), "not proper"),
        (model.impute(1, proper=True, rng=1), "One imp"),
    ):
        with pytest.warns(DataWarning, match=words):
            assert words in " ".join(survey.as_design(imputations).mean("y").remarks)


def test_an_analysis_with_a_column_that_the_imputer_lacked_warns():
    import statsmodels.formula.api as smf

    gappy = frames()[0].assign(y=lambda d: d["y"].mask(d.index % 4 == 0))
    imputations = missing.PatternMixture(gappy, "y", given="t").impute(3, proper=True, rng=1)
    survey_ = survey.as_design(imputations)
    assert (
        not survey_.mean(["y", "x"]).remarks and not survey_.glm("y ~ t").remarks and not survey_.glm("x ~ g").remarks
    )
    for analysis in (
        lambda: survey_.glm("y ~ x"),
        lambda: survey_.mean("y", by="g"),
        lambda: imputations.apply(lambda frame: design(frame).correlation(["x", "y"])),
        lambda: imputations.apply(lambda frame: smf.ols("y ~ C(g)", frame).fit()),
    ):
        with pytest.warns(DataWarning, match="imputer of 'y' did not use"):
            analysis()


def test_a_row_keeps_all_its_notes():
    frame = frames()[0].assign(cost=lambda d: np.exp(3 * d["x"]))
    notes = design(frame).standardize("g", [1, 1, 1]).mean("cost", by="yes").note
    assert all("skewed" in note and "Not standardized" in note for note in notes)


def test_rows_by_label_and_by_position():
    frame = frames()[0].assign(k=lambda d: d["psu"] % 3 + 1)
    means = design(frame).mean("y", by="k")
    assert_same_rows(means.transform(lambda e: e.loc[2] - e.loc[1]), means.contrast({2: 1, 1: -1}), 1e-7)
    with pytest.warns(DataWarning, match=r"e\.loc\[\d\]"):
        assert means.transform(lambda e: e[2] - e[1]).estimate == pytest.approx(np.diff(means.estimate)[1])
    with pytest.raises(DataError, match=r"e\.loc\[3\]"):
        means.transform(lambda e: e[3])
    flags = design(frame).mean("y", by="yes")
    assert flags.transform(lambda e: e[True] - e[False]).estimate == pytest.approx(np.diff(flags.estimate))
    assert design(frame.astype({"k": float})).mean("y", by="k").contrast(reference=1).keys["contrast"][0] == "2 - 1"


def test_any_analysis_under_a_shift():
    gaps = np.arange(240) % 4 == 0
    gappy = frames()[0].assign(y=lambda d: d["y"].mask(gaps))
    model = missing.PatternMixture(design(gappy), "y", given=["x", "g"])
    options = {"imputations": 3, "rng": 1}
    means = missing.sensitivity(model, lambda i: survey.as_design(i).mean("y"), shift={"y": [0, 2]}, **options)
    assert np.diff(means.estimate) == pytest.approx(2 * np.average(gaps, weights=gappy["w"]))

    def fits(imputations):
        return imputations.apply(lambda frame: design(frame).glm("y ~ x"))

    tipping = missing.tipping_point(model, fits, shift={"y": [-20, -10, 0]}, term="Intercept", **options)
    there = missing.sensitivity(model, fits, shift={"y": tipping.points}, term="Intercept", **options)
    assert abs(there.lower[0]) < 0.1
    with pytest.raises(DataError, match="Put it in the function"):
        missing.sensitivity(model, fits, shift={"y": [0]}, bootstrap=5)
    with pytest.raises(DataError, match="Scenarios would number"):
        missing.sensitivity(model, fits, shift={"y": range(10**9)})


def test_imputations_share_their_complete_columns():
    tables = [sample.table for sample in imputed()._weighted_rows()]
    assert np.shares_memory(tables[0].numbers("x"), tables[4].numbers("x"))
    assert isinstance(tables[0].native(), pd.DataFrame)


@pytest.mark.simulation
def test_coverage():
    found = pooling_study.percentages(pooling_study.intervals_once, 15)
    assert 90 <= found.mean() <= 99.5 and found.min() >= 70


def test_a_pooled_f_test_counts_its_own_degrees_of_freedom():
    def test(statistic):
        return HypothesisTest(
            method="F", statistic=statistic, numerator_df=2, df=10, p_value=stats.f.sf(statistic, 2, 10)
        )

    pooled = missing.pool([test(4), test(4.000001)])
    assert (pooled.statistic, pooled.df[1], pooled.p_value) == pytest.approx((4, 10, stats.f.sf(4, 2, 10)), rel=1e-5)


def test_t_tests_that_disagree_in_sign_cancel():
    def test(t):
        return HypothesisTest(method="t", statistic=t, df=np.inf, p_value=2 * stats.norm.sf(abs(t)), distribution="t")

    assert missing.pool([test(3), test(-3)]).p_value == pytest.approx(1)
    assert missing.pool([test(1), test(3)]).statistic == pytest.approx(2 / np.sqrt(1 + 1.5 * 2))


def test_a_cox_model_of_a_covariate_that_was_imputed_without_it_warns():
    from lifelines import CoxPHFitter

    gappy = frames()[0][["t", "died", "y"]].assign(y=lambda d: d["y"].mask(d.index % 4 == 0))
    imputations = missing.ChainedEquations(gappy).impute(2, rng=1)
    with pytest.warns(DataWarning, match="no model of the hazard"):
        imputations.apply(lambda frame: CoxPHFitter().fit(frame, "t", "died"))
