"""Hall's limits."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from benchmarks import tables_study
from surveymiss import DataError, survey


def solved(estimate, se, terms, df):
    """The limits at which Hall's cubic of the t statistic meets the t quantiles."""
    g = stats.skew(terms) / np.sqrt(len(terms))

    def cubic(limit, target):
        t = (estimate - limit) / se
        return t + g * t**2 / 3 + g**2 * t**3 / 27 + g / 6 - target

    return [optimize.brentq(cubic, -1e9, 1e9, (stats.t.ppf(p, df),)) for p in (0.975, 0.025)]


@pytest.mark.parametrize("sign", [1, -1])
def test_limits_solve_halls_cubic(sign):
    rng = np.random.default_rng(0)
    y, x, w, g = sign * rng.lognormal(0, 1.5, 40), rng.uniform(1, 2, 40), rng.uniform(5, 9, 40), np.arange(40) % 2
    design, mean = survey.Design({"y": y, "x": x, "w": w, "g": g}, weights="w"), np.average(y, weights=w)
    squares = (y - mean) ** 2
    for result, terms, df in [
        (design.mean("y", interval="skewed"), w * (y - mean), 39),
        (design.total("y", by="g", interval="skewed"), w * y * g, 19),
        (design.ratio("y", "x", interval="skewed", df=7), w * (y - x * (w @ y) / (w @ x)), 7),
    ]:
        assert [result.lower[-1], result.upper[-1]] == pytest.approx(
            solved(result.estimate[-1], result.se[-1], terms, df)
        )
    result = design.variance("y", interval="skewed")
    expected = solved(result.estimate[0], result.se[0], w * (squares - np.average(squares, weights=w)), 39)
    assert [*result.lower, *result.upper] == pytest.approx(np.maximum(expected, 0))


def test_symmetric_values_get_t_limits_and_giants_of_a_take_all_stratum_change_nothing():
    data = pd.DataFrame({"y": [-3, -1, 0, 1, 3, 50, 9000], "s": [0] * 5 + [1] * 2, "size": [500] * 5 + [2] * 2})
    design = survey.Design(data, strata="s", fpc="size")
    assert design.total("y", interval="skewed").upper == pytest.approx(design.total("y", df="design").upper)


def test_the_note_on_skewness_names_the_remedy():
    design = survey.Design({"y": [1.0] * 20 + [2, 500], "w": [1] * 22}, weights="w")
    assert "interval='skewed'" in design.mean("y").note[0]
    assert "even these limits" in design.mean("y", interval="skewed").note[0]
    with pytest.raises(DataError, match="not an option"):
        design.mean("y", interval="hall")


@pytest.mark.simulation
@pytest.mark.parametrize(("name", "least", "most"), [("medical costs", 86, 100), ("normal", 91, 98.5)])
def test_coverage_of_means(name, least, most):
    """The bounds are the targets, less three standard errors of so few samples."""
    truth = tables_study.population(name)["y"].mean()

    def once(seed):
        found = tables_study.paired_sample(name, 100, np.random.default_rng(seed)).mean("y", interval="skewed")
        return {"mean": found.lower[0] <= truth <= found.upper[0]}

    assert least <= tables_study.percentages(once, 300)["mean"] <= most


@pytest.mark.simulation
def test_coverage_of_inequality_and_poverty():
    found = tables_study.percentages(
        functools.partial(tables_study.once, tables_study.income_intervals, "earnings", 510), 60
    )
    assert found.min() >= 85 and 91 <= found.mean() <= 98.5


@pytest.mark.simulation
def test_coverage_of_categorical_regressions():
    found = tables_study.percentages(functools.partial(tables_study.models_once, "wage", 15), 25)
    assert found.filter(like="covers").mean() >= 87
