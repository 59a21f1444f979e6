"""The Gini index, Lorenz shares and poverty."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from surveymiss import DataError, survey
from tests.survey.designs import DESIGNS, random_design


def of(incomes, weights=None, **more):
    return survey.Design({"y": incomes, "w": weights or [1] * len(incomes), **more}, weights="w")


def pairwise_gini(y, w):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def interpolated_lorenz(y, w, at=0.37):
    order = np.argsort(y)
    return np.interp(at, np.r_[0, w[order].cumsum()] / w.sum(), np.r_[0, (w * y)[order].cumsum()] / (w @ y))


@pytest.fixture(scope="module")
def eusilc(reference_data):
    return survey.Design(pd.read_csv(reference_data / "eusilc.csv"), weights="rb050", strata="db040", clusters="db030")


def test_the_figures_of_laeken_and_convey(eusilc):
    gini = eusilc.gini("eqIncome")
    assert gini.estimate == pytest.approx([0.2648961921], rel=1e-9)
    assert gini.se == pytest.approx([0.00308246], rel=1e-4)
    ratio = eusilc.lorenz("eqIncome", [0.2, 0.8], ties="below").transform(lambda e: (1 - e[1]) / e[0])
    assert ratio.estimate == pytest.approx([3.9700043], rel=1e-7)
    # Ours is the error of the split shares, whose derivatives are exact.
    assert ratio.se == pytest.approx([0.0681841], rel=2e-3)
    # convey's bandwidth is the SD over the fifth root of the weights' sum.
    for options, tolerance in (({"bandwidth": 431.28556}, 1e-3), ({}, 5e-3)):
        whole = eusilc.poverty("eqIncome", measure=["rate", "gap"], **options)
        by_sex = eusilc.poverty("eqIncome", by="rb090", **options)
        assert whole.estimate == pytest.approx([0.14444218, 0.03980937], abs=1e-8)
        assert by_sex.estimate == pytest.approx([0.167335, 0.120266], abs=1e-6)
        assert [*whole.se, *by_sex.se] == pytest.approx([0.00475954, 0.00175952, 0.005642, 0.004997], rel=tolerance)


def test_a_subsets_own_line_is_noted(eusilc):
    men = eusilc.subset(lambda d: d["rb090"] == "male").poverty("eqIncome")
    assert men.estimate.round(3) == [0.137]
    assert "subset's own median" in men.note[0]
    known = of([1, 5, 9, 12, None]).subset(lambda d: ~np.isnan(d["y"]))
    assert known.poverty("y").note == ("",)


def test_by_hand():
    design = of([1, 2, 7], [1, 1, 2])
    assert design.gini("y").estimate == pytest.approx([(1 + 2 * 6 + 2 * 5) / (4 * 17)])
    assert design.lorenz("y", [0, 0.25, 0.75, 1]).estimate * 17 == pytest.approx([0, 1, 10, 17])
    assert design.lorenz("y", [0, 0.75], ties="below").estimate == pytest.approx([0, 1])
    measures = design.poverty("y", line=4, measure=["rate", "gap", "severity"])
    assert measures.estimate == pytest.approx([2 / 4, (3 / 4 + 2 / 4) / 4, (9 / 16 + 4 / 16) / 4])
    assert design.poverty("y", line=2).estimate == [0.25]
    # The median is 10, and 0.7 × 10 is no reason to count an income of 7 as poor.
    assert of([3, 7, 10, 20, 30]).poverty("y", share=0.7).estimate == [0.2]


@pytest.mark.parametrize("seed", range(6))
def test_errors_are_those_of_numerical_derivatives_of_the_slow_formulas(seed):
    design = random_design(np.random.default_rng(seed)).assign(y=lambda d: d["y"] + np.sin(d["row"]) + 1)
    data, weights = design.data, design.weights()
    own = np.flatnonzero((data["g"] == "b") & data["y"].notna() & (weights > 0))
    y, w = data["y"].to_numpy()[own], weights[own]
    pairs = [(design.gini("y", by="g", missing="omit"), pairwise_gini)]
    pairs += [(design.lorenz("y", 0.37, by="g", missing="omit"), interpolated_lorenz)]
    for ours, slow in pairs:
        assert ours.estimate[1] == pytest.approx(slow(y, w), rel=1e-10)
        if isinstance(design, survey.ReplicateDesign):
            values = [slow(y, each) for each in design.replicate_weights()[own].T]
            assert ours.se[1] == pytest.approx(np.std(values, ddof=1), rel=1e-8)
            continue
        slopes = np.zeros(len(data))
        slopes[own] = [(slow(y, w + step) - slow(y, w - step)) / 2e-6 for step in 1e-6 * np.eye(len(w))]
        assert ours.se[1] == pytest.approx(design.assign(z=slopes).total("z").se[0], rel=1e-6)


@pytest.mark.parametrize("kind", ["stratified", "calibrated", "JK1"])
def test_a_fixed_line_gives_a_share(kind):
    design = DESIGNS[kind]().assign(poor=lambda d: d["api00"] < 600)
    ours, share = design.poverty("api00", line=600, by="stype"), design.proportion("poor", by="stype", interval="logit")
    np.testing.assert_allclose(
        [ours.se, ours.lower, ours.upper], [share.se[1::2], share.lower[1::2], share.upper[1::2]]
    )


def test_a_relative_lines_error_is_the_bootstraps():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=4000)
    design = of(list(np.exp(rng.normal(0.6 * g, 0.5))), g=g)

    def by_hand(frame, weights):
        y = frame["y"]
        line = 0.9 * np.quantile(y, 0.5, weights=weights.clip(0), method="inverted_cdf")
        gaps = np.maximum(1 - y / line, 0)
        return [np.average(values, weights=weights * (g == group)) for group in (0, 1) for values in (y < line, gaps)]

    ours = design.poverty("y", share=0.9, by="g", measure=["rate", "gap"])
    slow = design.estimate(by_hand, replicates=400, rng=1)
    np.testing.assert_allclose(ours.estimate, slow.estimate)
    np.testing.assert_allclose(ours.se, slow.se, rtol=0.12)
    assert ours.contrast([1, 0, 1, 0]).se == pytest.approx(slow.contrast([1, 0, 1, 0]).se, rel=0.12)
    replicated = design.to_replicates("bootstrap", replicates=400, rng=2)
    np.testing.assert_allclose(replicated.poverty("y", share=0.9, by="g").se, ours.se[::2], rtol=0.12)


def test_each_country_can_have_its_own_line():
    design = DESIGNS["stratified"]()
    ours = design.poverty("enroll", share=0.8, within="stype", by="stype")
    alone = [design.subset(lambda d, s=s: d["stype"] == s).poverty("enroll", share=0.8) for s in "EHM"]
    np.testing.assert_allclose([ours.estimate, ours.se], np.hstack([[e.estimate, e.se] for e in alone]))


def test_no_result_depends_on_the_scale_of_weights_or_incomes():
    data = DESIGNS["stratified"]().data
    designs = [survey.Design(data.assign(pw=data["pw"] * k, y=data["enroll"] / k), weights="pw") for k in (1, 1e-3)]
    for name in ("gini", "lorenz", "poverty"):
        first, second = (getattr(design, name)("y") for design in designs)
        np.testing.assert_allclose([first.lower, first.upper], [second.lower, second.upper], rtol=1e-9)


def test_negative_and_degenerate_incomes():
    debts = of([-8, 1, 2, 9])
    assert debts.gini("y").estimate == pytest.approx([52 / 16])
    assert debts.gini("y").upper > 52 / 16
    assert debts.lorenz("y", 0.25).lower < debts.lorenz("y", 0.25).estimate == -2
    for result in (debts.gini("y"), debts.lorenz("y"), debts.poverty("y", line=5, measure="gap")):
        assert "negative" in result.note[0]
    mixed = of([0, 0, 0.1, 0.1, 1, 3], g=list("aabbcc")).gini("y", by="g")
    np.testing.assert_array_equal(mixed.estimate, [np.nan, 0, 0.25])
    assert "do not sum" in mixed.note[0] and "all equal" in mixed.note[1] and np.isnan(mixed.upper[1])
    nobody = of([9, 10, 11, 12]).poverty("y")
    assert nobody.estimate == [0] and nobody.upper == pytest.approx([1 - 0.025**0.25])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "not above zero"),
        ({"line": 0}, "positive"),
        ({"line": 1, "share": 0.5}, "no effect"),
        ({"measure": "x"}, "option"),
    ],
)
def test_bad_lines_are_refused(options, words):
    with pytest.raises(DataError, match=words):
        of([0, 0, 0, 4]).poverty("y", **options)


@pytest.mark.parametrize("measure", ["rate", "gap", "severity"])
def test_a_relative_lines_influence_by_hand(measure):
    y = np.random.default_rng(0).lognormal(size=101)
    # Silverman's rule, and scipy's kernel with that SD.
    quartiles = np.quantile(y, [0.25, 0.75], method="inverted_cdf")
    bandwidth = 0.9 * min(y.std(), np.ptp(quartiles) / 1.34) * 101**-0.2
    density, median = stats.gaussian_kde(y, bandwidth / y.std(ddof=1)), np.median(y)

    def shortfalls(line):
        return (y < line) * (1 - y / line) ** ["rate", "gap", "severity"].index(measure)

    line = 0.6 * median
    slope = density(line) if measure == "rate" else (shortfalls(line + 1e-7) - shortfalls(line - 1e-7)).mean() / 2e-7
    influence = shortfalls(line) - slope * 0.6 * (y <= median) / density(median)
    assert of(list(y)).poverty("y", measure=measure).se == pytest.approx([stats.sem(influence)], rel=1e-6)


def test_a_heap_of_incomes_at_the_line_is_noted_for_the_rate():
    y = np.random.default_rng(0).lognormal(0, 0.5, 1000)
    for place, expected in ((0.6, [True, False]), (0.3, [False, False]), (9, [False, False])):
        heaped = np.where(np.abs(y - place) < 0.05, place, y)
        assert [bool(note) for note in of(list(heaped)).poverty("y", measure=["rate", "gap"]).note] == expected
