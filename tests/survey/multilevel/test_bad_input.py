"""What a multilevel model refuses, and how it reads a formula."""

import numpy as np
import pytest

from benchmarks.area_study import simulated_population
from surveymiss import DataError, DataWarning, survey
from surveymiss.survey._integration.multilevel.formula import MixedFormula

DATA = simulated_population(np.random.default_rng(0), 3, 40).assign(
    one=1, name=lambda d: d["area"].map("abc".__getitem__)
)
PLAIN = "binary ~ x + (1 | area)"


def fit(formula=PLAIN, reference=DATA, sample=DATA, **options):
    reference = survey.Population(reference) if hasattr(reference, "columns") else reference
    return survey.integrate(formula, reference, sample, method="multilevel", **{"draws": 200, "rng": 1} | options)


def test_formulas_are_read_as_lme4_reads_them():
    formula = MixedFormula.read("y ~ (1|a/b/`c + d`) + I((u > 0) | (v > 0)) + ( 1 | e : a ) + (1 | b:a) + `p|q`")
    assert formula.effects == (("a",), ("b", "a"), ("a", "b", "c + d"), ("e", "a"))
    assert formula.fixed == "I((u > 0) | (v > 0)) + `p|q`"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": DATA.query("area > 0")}, "'area' has 0 in 40 rows of the nonprobability sample, but not in"),
        ({"sample": DATA.astype({"area": str})}, "text in one source and numbers in the other"),
        ({"formula": "binary ~ name + (1 | area)"}, r"repeat the 3 levels of \(1 \| area\)"),
        ({"formula": "binary ~ area + I(area**2) + (1 | area)"}, "repeat the 3 levels"),
        ({"formula": "binary ~ (1 | name) + (1 | area)"}, "in the same way"),
        ({"formula": "binary ~ (1 | area) + (1 | one)"}, r"\(1 \| one\) has one level"),
        ({"formula": "binary ~ one + (1 | area)"}, "'one' is constant"),
        ({"reference": survey.Population.from_margins({"area": {0: 5, 1: 5, 2: 5}})}, "joint distribution"),
        ({"formula": "binary ~ (x | area)"}, "random slope"),
        ({"formula": "binary ~ (1 + x || area)"}, "random slope"),
        ({"formula": "binary ~ (0 + x | area)"}, "random slope"),
        ({"formula": "binary ~ x + 1 | area"}, "a term of its own"),
        ({"formula": "binary ~ x * (1 | area)"}, "a term of its own"),
        ({"formula": "binary ~ (1 | log(area))"}, "followed by columns"),
        ({"formula": "binary ~ x"}, "needs a random intercept"),
        ({"formula": "binary ~ 0 + x + (1 | area)"}, "needs its intercept"),
        ({"formula": "~ (1 | area)"}, "needs the outcome"),
        ({"formula": "x ~ x + (1 | area)"}, "not on the formula's right"),
        ({"formula": "one ~ (1 | area)"}, "nothing to model"),
        ({"formula": "binary ~ C(x) + (1 | area)", "sample": DATA.query("x > 0")}, r"random effect: \(1 \| x\)"),
        ({"formula": "y ~ (1 | area)", "model": "logistic"}, "needs two values"),
        ({"formula": "level ~ (1 | area)", "model": "linear"}, "needs numbers"),
        ({"formula": "y ~ (1 | area)", "sample": DATA.assign(y=DATA["y"].astype(str))}, "stored as text"),
        ({"formula": "y ~ (1 | area)", "sample": DATA.assign(y=DATA["y"].where(DATA["x"] > 0, np.inf))}, "infinite"),
        ({"formula": "x ~ (1 | area)", "sample": DATA.assign(x=DATA["area"])}, "no variation"),
        ({"sample": DATA.assign(x=DATA["x"].mask(DATA.index < 2))}, "'x' of the nonprobability sample is missing in 2"),
        ({"sample": DATA.assign(x=np.nan), "missing": "omit"}, "0 complete rows"),
        ({"sample": survey.Design(DATA, weights="one")}, "weights or clusters"),
        ({"formula": "y ~ x + (1 | area)", "sample": DATA[::12]}, "fewer than 10 degrees of freedom"),
        ({"model": "poisson"}, "not an option"),
        ({"draws": 10}, "at least 200"),
        ({"draws": 10**9}, "above the limit"),
        ({"tilt": 1}, "no effect"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DataError, match=message):
        fit(**options)


def test_requests_that_the_outcome_cannot_meet():
    levels, numbers = fit("level ~ (1 | area)"), fit("y ~ (1 | area)")
    for request, message in [
        (levels.mean, "Use proportion"),
        (lambda: levels.quantile(0.5), "Use proportion"),
        (lambda: levels.plot(category="d"), "no level 'd'"),
        (numbers.proportion, "Use cdf"),
        (lambda: numbers.quantile(1), "minimum or a maximum"),
        (lambda: numbers.mean(level=0.999), "draws=5000"),
        (lambda: numbers.mean(by="areas"), "Did you mean 'area'"),
    ]:
        with pytest.raises(DataError, match=message):
            request()


def test_omitted_rows_are_counted_and_extrapolation_is_warned_of():
    gappy = DATA.assign(x=DATA["x"].mask(DATA.index < 2))
    assert "Omitted 2 rows of the nonprobability sample" in fit(sample=gappy, missing="omit").mean().remarks[0]
    with pytest.warns(DataWarning, match="extrapolated"):
        fit(reference=DATA.assign(x=10 * DATA["x"]))
    with pytest.warns(DataWarning, match="biases the estimate"):
        fit(reference=gappy, missing="omit")
