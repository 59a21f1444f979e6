import pickle

import numpy as np
import pytest
from scipy import stats

from surveymiss import DataError, Estimate
from surveymiss._inference.contrasts import term_of

ROOT = np.random.default_rng(0).normal(size=(4, 4)) / 10
COVARIANCE = ROOT @ ROOT.T
VALUES = np.array([1.0, 2, 4, 7])


def estimate(**changes):
    se = np.sqrt(COVARIANCE.diagonal())
    parts = {"estimate": VALUES, "se": se, "lower": VALUES - 2 * se, "upper": VALUES + 2 * se, "df": [9, 12, 20, 30]}
    keys = {"sex": list("ffmm"), "at": [1.0, 2, 1, 2]}
    return Estimate(**{"method": "Means", "keys": keys, "covariance": COVARIANCE, **parts, **changes})


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": {"m": 1, "f": -1}},
        {"reference": "f"},
        {"weights": [[-1, 0, 1, 0], [0, -1, 0, 1]]},
        {"weights": {"a": {("m", 1): 1, ("f", 1): -1}, "b": {("m", 2): 1, ("f", 2): -1}}},
        {"weights": {"a": [-1, 0, 1, 0], "b": [0, -1, 0, 1]}},
    ],
)
def test_every_way_to_write_a_contrast(arguments):
    found, matrix = estimate().contrast(**arguments), np.array([[-1, 0, 1, 0], [0, -1, 0, 1]])
    np.testing.assert_allclose(found.estimate, [3, 5])
    np.testing.assert_allclose(found.covariance, matrix @ COVARIANCE @ matrix.T)
    np.testing.assert_allclose(found.upper - found.estimate, stats.t.ppf(0.975, [9, 12]) * found.se)


def test_the_delta_method_has_the_exact_derivatives():
    gradient = np.array([-7 / 1**2, 0, 0, 1 / 1])
    ratio = estimate().transform(lambda e: {"ratio": e["m", 2] / e[0]})
    assert ratio.se**2 == pytest.approx(gradient @ COVARIANCE @ gradient, rel=1e-11)
    near_a_pole = estimate().transform(lambda e: 1 / (e[0] - 0.9999))
    assert near_a_pole.se == pytest.approx(estimate().se[0] * 1e8, rel=1e-7)


def test_a_monotone_function_carries_the_limits_and_needs_no_covariance():
    before = estimate(covariance=None)
    after = before.transform(lambda e: np.exp(-e))
    np.testing.assert_allclose([after.lower, after.upper], np.exp(-np.array([before.upper, before.lower])))
    np.testing.assert_allclose(after.se, before.se * np.exp(-VALUES), rtol=1e-10)
    assert list(after.keys) == ["sex", "at"]
    with pytest.raises(DataError, match="No covariance"):
        before.contrast(reference="f")


def test_t_and_wald_tests():
    each = estimate().test(null=1, alternative="greater")
    np.testing.assert_allclose(each.p_value, stats.t.sf((VALUES - 1) / estimate().se, [9, 12, 20, 30]))
    chi_square = (VALUES - 2) @ np.linalg.solve(COVARIANCE, VALUES - 2)
    joint, adjusted = (estimate().test(null=2, joint=True, adjusted=choice) for choice in (False, True))
    assert (joint.statistic, joint.df) == (pytest.approx(chi_square / 4), (4, 9))
    assert adjusted.p_value == pytest.approx(stats.f.sf(chi_square / 4 * 6 / 9, 4, 6))


def test_redundant_hypotheses_count_once():
    two, three = [[1, -1, 0, 0], [0, 1, -1, 0]], [[1, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0]]
    first, second = (estimate().contrast(matrix).test(joint=True) for matrix in (two, three))
    assert (second.statistic, second.df) == (pytest.approx(first.statistic), first.df)
    assert np.isnan(estimate().contrast(three).test(joint=True, null=1).p_value)


def test_a_term_stands_for_its_coefficients():
    terms = ["Intercept", "C(g)[T.(0, 19]]", "C(g)[T.b]", "C(g)[T.b]:bs(x, knots=[1])[2]"]
    assert [term_of(term) for term in terms] == ["Intercept", "C(g)", "C(g)", "C(g):bs(x, knots=[1])"]
    fit = estimate(keys={"term": terms})
    assert fit.test("C(g)").statistic == fit.test("g").statistic == fit.test(terms[1:3]).statistic


def test_a_row_without_an_interval_spoils_only_what_uses_it():
    limits = {"lower": [np.nan, 0, 0, 0], "upper": [np.nan, 9, 9, 9]}
    found = estimate(**limits, note=["One PSU.", "", "", ""]).contrast(reference="f")
    assert np.isnan(found.test().p_value).tolist() == np.isnan(found.lower).tolist() == [True, False]
    assert found.note == ("One PSU.", "")


def test_normal_rows_are_tested_on_the_designs_degrees_of_freedom():
    lazy = pickle.loads(pickle.dumps(estimate(df=np.inf, design_df=15, covariance=COVARIANCE.copy)))
    assert lazy.contrast(reference="f").test().df.tolist() == [15, 15]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.contrast({"mm": 1}), "Did you mean 'm'"),
        (lambda e: e.contrast([1, -1]), "each of the 4 rows"),
        (lambda e: e.contrast({"m": "one"}), "are numbers"),
        (lambda e: e.contrast(), "takes weights"),
        (lambda e: e.test("x"), "no row or term"),
        (lambda e: e.test(null=[1, 2]), "each of the 4"),
        (lambda e: e.transform(lambda v: v["z"]), "no row 'z'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DataError, match=message):
        call(estimate())
