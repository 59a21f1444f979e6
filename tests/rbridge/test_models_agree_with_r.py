"""Ratios, moments, tables, regressions and users' statistics on every kind of design, against R's survey."""

import numpy as np
import pytest

import rbridge
from surveymiss import DataError, survey
from tests.survey.designs import DESIGNS, TOTALS, clustered, random_design, stratified

pytestmark = pytest.mark.r

ITERATIVE = 1e-7
NEW_ROWS = {"meals": [10, 80], "awards": ["No", "Yes"], "api99": [500, 700]}
MODELS = {
    "linear": ("api00 ~ meals + awards", None),
    "logistic": ("I(api00 > 650) ~ meals + awards", None),
    "poisson": ("api00 ~ meals + awards", "np.log(api99)"),
    "gamma": ("api00 ~ meals * awards", None),
}


# Supplied replicates differ only in their scales, which the tests of means check for every kind.
KINDS = [name for name in DESIGNS if not name.startswith("supplied") or name in ("supplied fay", "supplied jkn")]
KINDS = [name for name in KINDS if name not in ("weights alone", "Fay", "lonely remove", "poststratified replicates")]


def in_turn(name, choices):
    """Each design takes two of the choices, so that all are met on several kinds of design."""
    return [list(choices)[(KINDS.index(name) + step) % len(choices)] for step in (0, 1)]


def agreement(design):
    """A function that makes one call on the design and on its twin, and compares the results."""
    sides = design, rbridge.mirror(design)

    def check(call, tolerance=1e-9, on=sides):
        found = [call(side) for side in on]
        comparison = rbridge.compare(*found, tolerance=tolerance)
        assert comparison.passed, f"{comparison}"
        return found

    return check


def geometric_mean(frame, weights):
    return np.exp(weights @ np.log(frame["api00"]) / weights.sum())


@pytest.mark.parametrize("name", KINDS)
def test_descriptive_statistics(name):
    check = agreement(DESIGNS[name]())
    check(lambda d: d.ratio(["api00", "enroll"], "api99", by="awards", missing="omit", deff="replace"))
    check(lambda d: d.variance("enroll", by="awards", missing="omit"))
    check(lambda d: d.correlation(["api00", "meals"], by="awards"))
    check(lambda d: d.count(by="awards"))
    means = check(lambda d: d.mean(["api00", "api99"], by="awards"))
    check(lambda e: e.contrast({"api00": 1, "api99": -1}).contrast(reference="No").test(), on=means)


@pytest.mark.parametrize("name", KINDS)
def test_tables(name):
    check = agreement(DESIGNS[name]().assign(poor=lambda d: d["meals"] > 40))
    tables = check(lambda d: d.table("stype", "poor"))
    check(lambda t: t.shares("column"), on=tables)
    for method in in_turn(name, ["rao_scott", "chi_square", "wald", "adjusted_wald"]):
        check(lambda t, method=method: t.test(method), on=tables)


@pytest.mark.parametrize("name", KINDS)
def test_regressions(name):
    check = agreement(DESIGNS[name]())
    for family in in_turn(name, MODELS):
        formula, offset = MODELS[family]
        tolerance = 1e-9 if family == "linear" else ITERATIVE
        fits = check(lambda d: d.glm(formula, family=family, offset=offset), tolerance)  # noqa: B023
        if family == "logistic":
            check(lambda fit: fit.test(["meals", "awards"]), tolerance, fits)
            check(lambda fit: fit.margins("awards").contrast(reference="No"), tolerance, fits)
        check(lambda fit: fit.predict(NEW_ROWS), tolerance, fits)


@pytest.mark.parametrize("name", ["two-stage", "calibrated", "supplied fay"])
def test_subsets_and_groups(name):
    design = DESIGNS[name]()
    check = agreement(design.subset(lambda d: d["ell"] < 45).assign(poor=lambda d: d["meals"] > 30))
    fits = check(lambda d: d.glm("enroll ~ meals", family="gamma", by="awards", missing="omit"), ITERATIVE)
    check(lambda fit: fit.margins("meals", at=[10, 60]), ITERATIVE, fits)
    tables = check(lambda d: d.table("stype", "poor", by="awards"))
    check(lambda table: table.test(), on=tables)
    check(lambda table: table.shares("all", interval="korn_graubard"), on=tables)
    options = {"replicates": 20, "rng": 1} if isinstance(design, survey.Design) else {}
    check(lambda d: d.estimate(geometric_mean, by="awards", **options))


@pytest.mark.parametrize("pps", ["brewer", "horvitz_thompson", "yates_grundy"])
def test_unequal_probabilities(r, pps):
    data = rbridge.from_r(r("election_pps")).assign(large=lambda d: d["votes"] > 1e5, red=lambda d: d.Bush > d.Kerry)
    joint = None if pps == "brewer" else np.array(r("election_jointprob"))
    check = agreement(survey.Design(data, probabilities="p", joint_probabilities=joint, pps=pps))
    check(lambda d: d.ratio("Kerry", "votes", by="large"))
    check(lambda d: d.variance("Kerry"))
    check(lambda d: d.correlation(["Kerry", "Bush"]))
    check(lambda d: d.table("large", "red").test())
    check(lambda d: d.glm("Kerry ~ Bush"))


@pytest.mark.filterwarnings("ignore:.*(empty in|replicates gave NA):surveymiss.DataWarning")
def test_random_designs_with_ties_zero_weights_and_gaps():
    for seed in range(14):
        rng = np.random.default_rng(seed)
        design = random_design(rng)
        design = design.assign(x=rng.uniform(1, 3, len(design.data)), h=rng.integers(2, size=len(design.data)))
        check = agreement(design.subset(design.data["row"] % 5 > 0) if seed % 3 == 0 else design)
        options, family = {"by": [None, "g"][seed % 2], "missing": "omit"}, ["linear", "poisson"][seed // 2 % 2]
        check(lambda d: d.ratio("y", "x", **options))  # noqa: B023
        check(lambda d: d.variance("y", **options))  # noqa: B023
        check(lambda d: d.correlation(["y", "x"], **options))  # noqa: B023
        check(lambda d: d.table("g", "h").test())
        check(lambda d: d.glm("y ~ x", family=family, **options), ITERATIVE)  # noqa: B023


WEIGHTINGS = {
    "raking": lambda d: d.calibrate("~ stype + api99", TOTALS, distance="raking"),
    "logit": lambda d: d.calibrate("~ stype + api99", TOTALS, distance="logit", bounds=(0.5, 1.9)),
    "bounded": lambda d: d.calibrate("~ stype + api99", TOTALS, bounds=(0.97, 1.04)),
    "trimmed": lambda d: d.trim(lower=17, upper=42),
    "standardized": lambda d: d.standardize("stype", [0.5, 0.2, 0.3], within="awards"),
}


@pytest.mark.parametrize("make", [stratified, DESIGNS["supplied fay"]], ids=["linearized", "replicates"])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_weightings(make, weighting):
    if weighting == "bounded" and make is not stratified:
        design = make().calibrate("~ stype + api99", TOTALS, bounds=(0.6, 1.45))
    else:
        design = WEIGHTINGS[weighting](make())
    agreement(design)(lambda d: d.mean("api00", by="awards"), ITERATIVE)


def test_the_twins_give_what_a_user_would_type_in_r(r):
    typed = r("""local({
      d <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
      fit <- svyglm(I(sch.wide == "Yes") ~ stype + meals, d, family = quasibinomial, epsilon = 1e-14)
      means <- svyby(~api00, ~awards, d, svymean, covmat = TRUE)
      c(coef(fit), SE(fit), summary(fit)$coefficients[, 4], regTermTest(fit, ~stype)$p,
        SE(svyratio(~api00, ~api99, d)), svychisq(~stype + awards, d)$p.value,
        svyttest(api00 ~ awards, d)$statistic, SE(svycontrast(means, quote(Yes / No))))
    })""")
    design = clustered()
    fit, means = (
        design.glm("I(sch_wide == 'Yes') ~ stype + meals", family="logistic"),
        design.mean("api00", by="awards"),
    )
    ours = [fit.estimate, fit.se, fit.test().p_value, fit.test("stype").p_value, design.ratio("api00", "api99").se]
    ours += [design.table("stype", "awards").test().p_value, means.contrast(reference="No").test().statistic]
    ours += [means.transform(lambda e: e["Yes"] / e["No"]).se]
    np.testing.assert_allclose(np.hstack(ours), np.array(typed), rtol=ITERATIVE)


def test_a_test_is_not_compared_with_an_estimate():
    mean = clustered().mean("api00")
    with pytest.raises(DataError, match="two Estimates, or two tests"):
        rbridge.compare(mean, mean.test())
    assert not rbridge.compare(mean.test(null=600), mean.test(null=610))
