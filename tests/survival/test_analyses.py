"""Kaplan–Meier, incidence and Cox: rows worked by hand, published figures, properties, and bad input."""

import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, DataWarning, Imputations, missing, survey, survival
from tests.survival.lifetimes import COLUMNS, design_of, random_lifetimes

SIX = {"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}


def test_kaplan_meier_by_hand():
    fit = survival.kaplan_meier(SIX, **COLUMNS)
    table = fit.at([0.5, 1, 6, 9, 20])
    assert table.estimate == pytest.approx([1, 5 / 6, 5 / 12, 0, 0])
    assert table.se[1:3] ** 2 == pytest.approx([(5 / 6) ** 2 / 30, (5 / 12) ** 2 * (1 / 30 + 2 / 8)])
    assert table.covariance[1, 2] == pytest.approx(5 / 6 * 5 / 12 / 30)
    assert table.lower[0] == pytest.approx(0.025 ** (1 / 6)) and np.isnan(table.lower[3])
    assert table.to_pandas()[["at_risk", "events"]].to_numpy().T.tolist() == [[6, 6, 4, 1, 0], [0, 1, 3, 4, 4]]
    mean = fit.restricted_mean([6, 8])
    assert mean.estimate == pytest.approx([1 + 25 / 6, 6])
    assert mean.covariance.ravel() == pytest.approx([(25 / 6) ** 2 / 30, 25 / 36, 25 / 36, 25 / 30 + (5 / 6) ** 2 / 4])
    assert fit.quantile([0.1, 0.5]).estimate.tolist() == [1, 6]


def test_log_rank_by_hand():
    """Where x is 1, 2 die and 1/2 + 2/4 were expected. The variances are 1/4 and 2 · (1/4)(3/4) · 2/3."""
    test = survival.kaplan_meier(SIX, **COLUMNS, groups="x").test()
    assert (test.statistic, test.df, test.p_value) == pytest.approx((2, 1, math.erfc(1)))


def test_cox_by_hand():
    """With r = exp(β), Efron's likelihood is r/(3r + 3) · r/(r + 3) · 2/(r + 5), at its peak where r³ = 23r + 30."""
    fit = survival.cox(SIX, "~ x", **COLUMNS)
    r = math.exp(fit.estimate[0])
    assert r**3 == pytest.approx(23 * r + 30)
    assert fit.se**-2 == pytest.approx(sum(r * k / (r + k) ** 2 for k in (1, 3, 5)))
    hazard = 1 / (3 * r + 3) + 1 / (r + 3) + 2 / (r + 5)
    assert fit.predict({"x": [0, 1]}, 7).estimate == pytest.approx(np.exp([-hazard, -hazard * r]))


def test_incidence_by_hand():
    table = survival.incidence({"t": [1, 2, 3, 4, 5], "d": ["a", "-", "b", "a", "-"]}, **COLUMNS, censored="-").at(
        [1, 4]
    )
    assert table.estimate == pytest.approx([1 / 5, 1 / 5 + 4 / 15, 0, 4 / 15])
    assert table.se[0] ** 2 == pytest.approx(0.2 * 0.8 / 5) and table.upper[2] == pytest.approx(1 - 0.025**0.2)


def test_mortality_in_nhanes(reference_data):
    frame, life = pd.read_csv(reference_data / "nhanes_mortality.csv"), {"time": "t", "event": "mortstat"}
    frame["cause"] = frame["ucod_leading"].fillna(10).where(frame["mortstat"] == 1, 0)
    whole = survey.Design(frame, weights="w", strata="SDMVSTRA", clusters="SDMVPSU")
    design, jackknife = (each.subset(lambda d: d["keep"] == 1) for each in (whole, whole.to_replicates("jackknife")))
    fit = survival.cox(design, "~ diab + age + female", **life)
    assert fit.estimate == pytest.approx([0.568347602, 0.101061369, -0.421909478], abs=1e-8)
    assert fit.se == pytest.approx([0.073348068, 0.004127131, 0.063045523], abs=1e-8)
    assert survival.kaplan_meier(design, **life, groups="diab").test().statistic == pytest.approx(47.120203, abs=1e-6)
    alive = survival.kaplan_meier(jackknife, **life, groups="diab").at(120)
    heart = survival.incidence(jackknife, time="t", event="cause").at(120, cause=1)
    assert [*alive.estimate, *heart.estimate] == pytest.approx([0.7935237, 0.6494067, 0.0437693], abs=1e-7)
    assert [*alive.se, *heart.se] == pytest.approx([0.00999, 0.01794, 0.00408], abs=5e-6)
    with pytest.raises(DataError, match="Say what a blank means"):
        survival.kaplan_meier(design, time="t", event="ucod_leading", event_value=1)
    said = survival.kaplan_meier(design, time="t", event="ucod_leading", event_value=1, blank="censored")
    assert said.at(120).estimate == pytest.approx(0.952, abs=1e-3)


ANALYSES = [
    lambda data: survival.kaplan_meier(data, **COLUMNS, groups="arm").at([3, 7]),
    lambda data: survival.kaplan_meier(data, **COLUMNS, groups="arm").quantile([0.25, 0.5]),
    lambda data: survival.kaplan_meier(data, **COLUMNS, entry="e").restricted_mean(9),
    lambda data: survival.incidence(data, time="t", event="cause", groups="arm").at(6).contrast(reference="a"),
    lambda data: survival.cox(data, "~ x + arm", **COLUMNS, strata="site"),
    lambda data: survival.cox(data, "~ x", **COLUMNS, groups="arm").margins("x", [3, 7], at=1),
]


@pytest.mark.parametrize("analysis", ANALYSES)
def test_order_scale_library_and_identical_imputations_change_nothing(analysis):
    frame = random_lifetimes(1)
    first = analysis(design_of(frame))
    shuffled = pl.from_pandas(frame.sample(frac=1, random_state=1).assign(w=lambda d: d["w"] * 1e-4))
    for other in (analysis(design_of(shuffled)), analysis(design_of(Imputations.from_frames([frame, frame])))):
        for name in ("estimate", "se", "lower", "upper", "df", "covariance"):
            assert getattr(pickle.loads(pickle.dumps(other)), name) == pytest.approx(getattr(first, name), nan_ok=True)


def test_groups_are_subpopulations():
    design = design_of(random_lifetimes(0))
    one = design.subset(lambda d: d["arm"] == "c")
    for analysis in (
        lambda data, **groups: survival.cox(data, "~ x", **COLUMNS, **groups),
        lambda data, **groups: survival.kaplan_meier(data, **COLUMNS, **groups).restricted_mean(8),
    ):
        grouped, alone = analysis(design, groups="arm"), analysis(one)
        assert (grouped.estimate[2], grouped.se[2], grouped.df[2]) == pytest.approx(
            (*alone.estimate, *alone.se, *alone.df)
        )


def test_margins_average_the_predictions():
    frame = random_lifetimes(1, n=60)
    fit = survival.cox(design_of(frame), "~ x + arm", **COLUMNS, strata="site")
    each = fit.predict(frame.assign(arm="b"), 4).estimate
    assert fit.margins("arm", 4).estimate[1] == pytest.approx(np.average(each, weights=frame["w"]))


def test_classical_and_robust_margins_meet_where_the_model_is_right():
    frame = random_lifetimes(0, n=5000)
    classical, robust = (survival.cox(frame, "~ x + arm", **COLUMNS, robust=r).margins("arm", 6) for r in (False, True))
    assert classical.se == pytest.approx(robust.se, rel=0.03)


def test_a_designs_trend_test_meets_the_classical_one():
    frame = random_lifetimes(0, n=4000).assign(x=lambda d: d["x"] + 2 * (d["arm"] == "c"))
    classical, robust = (survival.cox(frame, "~ x + arm", **COLUMNS, robust=r) for r in (False, True))
    assert robust.check_proportional_hazards().statistic == pytest.approx(
        classical.check_proportional_hazards().statistic, rel=0.12
    )


def test_interpolated_quantile_limits_are_close_to_greenwoods():
    frame = random_lifetimes(0, n=2000).assign(w=1.0)
    exact, probed = (
        survival.kaplan_meier(data, **COLUMNS).quantile([0.1, 0.5])
        for data in (frame, survey.Design(frame, weights="w"))
    )
    assert [*probed.lower, *probed.upper] == pytest.approx([*exact.lower, *exact.upper], rel=0.005)


def test_imputations_are_pooled_by_rubins_rules():
    copies = [random_lifetimes(1).assign(x=lambda d, k=k: d["x"].mask(d.index % 4 == k, 0)) for k in range(3)]
    fits = [survival.cox(copy, "~ x", **COLUMNS) for copy in copies]
    estimates, fit = (
        [each.estimate[0] for each in fits],
        survival.cox(Imputations.from_frames(copies), "~ x", **COLUMNS),
    )
    assert fit.se**2 == pytest.approx(np.mean([each.se**2 for each in fits]) + 4 / 3 * np.var(estimates, ddof=1))
    assert fit.predict({"x": [1]}, 5).estimate == pytest.approx(
        np.mean([f.predict({"x": [1]}, 5).estimate for f in fits])
    )
    curves = missing.pool([survival.kaplan_meier(copy, **COLUMNS, groups="arm") for copy in copies])
    assert curves.test().p_value == pytest.approx(
        survival.kaplan_meier(copies[0], **COLUMNS, groups="arm").test().p_value
    )


def test_an_arm_with_no_event_still_gives_a_difference():
    frame = {"t": [1, 4, 10, 10, 10, 10, 10, 10], "d": [1, 1, 0, 0, 0, 0, 0, 0], "arm": list("aaaabbbb")}
    fit = survival.kaplan_meier(frame, **COLUMNS, groups="arm")
    difference = fit.restricted_mean(10).contrast(reference="b")
    margin = 1.959964 * math.sqrt(5.25**2 / 12 + 3**2 / 6)
    assert (*difference.lower, *difference.upper) == pytest.approx((-3.75 - margin, -3.75 + margin))
    assert "leaves out its error" in difference.note[0] and fit.at(9).contrast(reference="b").upper < 0
    with pytest.raises(DataError, match=r"Separation.*arm\[T.b\].*infinite"):
        survival.cox(frame, "~ arm", **COLUMNS)


def test_what_the_data_cannot_say_is_nan_with_a_note():
    frame = random_lifetimes(0)
    frame.loc[(frame["arm"] == "c") & (frame["d"] == 0), "t"] = np.nan
    with pytest.warns(DataWarning, match="missing for every censored row where arm=c"):
        fit = survival.kaplan_meier(frame, **COLUMNS, groups="arm")
    table = fit.at([5, 99])
    assert np.isnan(table.estimate).tolist() == [False, True, False, True, True, True] and fit.test().df == 1
    assert "Beyond the end" in table.note[1] and "every censored row" in table.note[4] + fit.quantile().note[2]
    cox = survival.cox(
        random_lifetimes(0).assign(d=lambda d: d["d"] * (d["arm"] != "c")), "~ x", **COLUMNS, groups="arm"
    )
    assert np.isnan(cox.estimate).tolist() == [False, False, True] and "no events" in cox.note[2]
    assert np.isnan(cox.predict({"x": [0]}, [5, 99]).estimate).tolist() == [False, True, False, True, True, True]
    assert np.isnan(cox.check_proportional_hazards().p_value).tolist() == [False] * 4 + [True] * 2


def test_a_stratum_with_no_events_adds_nothing():
    frame = random_lifetimes(0).assign(d=lambda d: d["d"] * (d["site"] != 2))
    fit, rest = (survival.cox(data, "~ x", **COLUMNS, strata="site") for data in (frame, frame[frame["site"] != 2]))
    assert (*fit.estimate, *fit.se) == pytest.approx((*rest.estimate, *rest.se)) and "'site=2'" in fit.remarks[0]
    assert "no interval" in fit.predict({"x": [0], "site": [2]}, 5).note[0]


def test_a_broken_risk_set_marks_what_rests_on_it():
    frame = {"t": [2, 3, 8, 9, 10], "d": [1, 0, 1, 1, 0], "e": [0, 0, 5, 5, 5]}
    with pytest.warns(DataWarning, match="risk set empties at 3"):
        fit = survival.kaplan_meier(frame, **COLUMNS, entry="e")
    assert ["emptied" in note for note in (*fit.at([2, 8]).note, *fit.quantile(0.6).note)] == [False, True, True]


def test_a_level_in_one_psu_is_noted():
    frame = random_lifetimes(0).assign(rare=lambda d: d["psu"] == 3)
    assert ["one PSU" in note for note in survival.cox(design_of(frame), "~ x + rare", **COLUMNS).note] == [False, True]


def test_covariates_far_from_zero_and_gaps_in_them():
    frame = random_lifetimes(0)
    fit = survival.cox(frame, "~ x", **COLUMNS)
    assert survival.cox(frame, "~ I(x + 1e9) - 1", **COLUMNS).estimate == pytest.approx(fit.estimate, rel=1e-6)
    gappy = design_of(frame.assign(x=frame["x"].where(frame["inside"])))
    with pytest.raises(DataError, match="'x' is missing"):
        survival.cox(gappy, "~ x", **COLUMNS)
    omitted = survival.cox(gappy, "~ x", **COLUMNS, missing="omit")
    assert omitted.se == pytest.approx(survival.cox(gappy.subset(lambda d: d["inside"]), "~ x", **COLUMNS).se)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ x + np.log(t)", {}, "'t', which is the outcome"),
        ("~ x + d", {}, "'d', which is the outcome"),
        ("Surv(t, d) ~ x", {}, "nothing on its left"),
        ("~ x + strata(site)", {}, "strata='site'"),
        ("~ x + cluster(psu)", {}, "survey.Design"),
        ("~ 1", {}, "kaplan_meier"),
        ("~ x + site", {"strata": "site"}, "'site' never varies among the rows at risk"),
        ("~ x + I(2 * x)", {}, "collinear"),
        ("~ x + order", {}, "Separation.*'order'"),
        ("~ x", {"strata": "d"}, "which is the outcome"),
        ("~ x", {"groups": "d"}, "known when follow-up begins"),
        ("~ x", {"ties": "exact"}, "not an option"),
        ("~ x", {"start": 99}, "No row is at risk"),
        ("~ x", {"censored": 0}, "censored= has no effect"),
        ("~ x", {"event": "cause"}, "event_value="),
        ("~ x", {"event": "cause", "event_value": 1, "unknown": 1}, "not among the values"),
        ("~ x", {"event": "cause", "event_value": 1, "unknown": 0}, "two meanings"),
    ],
)
def test_bad_cox_models(formula, options, message):
    with pytest.raises(DataError, match=message):
        survival.cox(random_lifetimes(0).assign(order=lambda d: d["t"].rank()), formula, **COLUMNS | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: survival.kaplan_meier(SIX, **COLUMNS).test(), "two or more groups"),
        (lambda: survival.kaplan_meier(SIX, **COLUMNS, groups="x").test(rho=-1), "zero or more"),
        (lambda: survival.kaplan_meier(SIX, **COLUMNS).at(-1), "zero or more"),
        (lambda: survival.kaplan_meier(SIX, **COLUMNS).at(1, level=95), "level="),
        (lambda: survival.kaplan_meier(SIX, **COLUMNS).quantile(50), "median is 0.5"),
        (lambda: survival.incidence(SIX, **COLUMNS).at(1, cause=2), "no cause 2"),
        (lambda: survival.incidence({"t": [1, 2], "d": [1, 2]}, **COLUMNS), "censored="),
        (lambda: survival.incidence({"t": [1, 2], "d": ["a", "b"]}, **COLUMNS, censored="A"), "not among"),
        (lambda: survival.cox(SIX, "~ x", **COLUMNS).predict({"x": [None]}, 1), "every covariate"),
        (lambda: survival.cox(SIX, "~ x", **COLUMNS).margins("z", 1), "not a covariate"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(DataError, match=message):
        call()


def test_plots_show_the_tables():
    frame = random_lifetimes(1)
    fit = survival.kaplan_meier(frame, **COLUMNS, groups="arm")
    ax = fit.plot()
    ends = [line.get_xdata()[~np.isnan(line.get_ydata())].max() for line in ax.lines[:3]]
    assert ends == frame.groupby("arm")["t"].max().tolist()
    times, heights = (values[::2] for values in ax.lines[1].get_data())
    assert heights == pytest.approx(fit.at(times).estimate.reshape(3, -1)[1], nan_ok=True)
    assert len(ax.collections) == 3 and str((frame["arm"] == "a").sum()) in [text.get_text() for text in ax.texts]
    assert len(survival.incidence(frame, time="t", event="cause", groups="arm").plot(cause=[1, 2]).lines) == 6
    cox = survival.cox(frame, "~ x + arm", **COLUMNS)
    forest = cox.plot()
    assert forest.get_xscale() == "log" and forest.lines[1].get_xdata() == pytest.approx(np.exp(cox.estimate))


def test_a_cox_model_is_saved_with_its_hazard_ratios(tmp_path):
    fit = survival.cox(random_lifetimes(1), "~ x + arm", **COLUMNS)
    fit.save(tmp_path / "cox.md")
    survival.kaplan_meier(SIX, **COLUMNS).save(tmp_path / "counts.csv")
    assert "6,4,2,9" in (tmp_path / "counts.csv").read_text("utf-8")
    text = (tmp_path / "cox.md").read_text("utf-8")
    assert "Hazard ratio" in text and "Reference" in text and f"{np.exp(fit.estimate[0]):.2f}" in text


def test_a_designs_log_rank_test_is_the_adjusted_f():
    """20 PSUs in 5 strata give 15 degrees of freedom, of which a second comparison takes one."""
    test = survival.kaplan_meier(design_of(random_lifetimes(0)), **COLUMNS, groups="arm").test()
    assert test.df == (2, 14) and test.statistic == pytest.approx(test.to_pandas()["chi_square"][0] / 2 * 14 / 15)


def test_quartiles_have_their_known_correlation():
    """With no censoring it is p(1 − q) over the root of p(1 − p)q(1 − q), which for the quartiles is 1/3."""
    quartiles = survival.kaplan_meier({"t": np.arange(1000), "d": [1] * 1000}, **COLUMNS).quantile([0.25, 0.75])
    assert quartiles.covariance[0, 1] / quartiles.se.prod() == pytest.approx(1 / 3)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("status", [lambda d: d["d"].where(d["inside"], 7), lambda d: d["d"] == 1])
def test_codes_outside_a_subset_do_not_matter(library, status):
    frame = random_lifetimes(1)
    coded = library(frame.assign(t=frame["t"].where(frame["inside"], -9), d=status))
    fits = [survival.kaplan_meier(design_of(data).subset(lambda d: d["inside"]), **COLUMNS) for data in (frame, coded)]
    assert fits[0].at(5).se == pytest.approx(fits[1].at(5).se)
