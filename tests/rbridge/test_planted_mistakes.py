"""For each kind of twin, a mistake on our side makes the comparison fail."""

import sys

import numpy as np
import pytest

from surveymiss import datasets, missing, survey, survival
from surveymiss._core.formulas import Terms
from surveymiss._inference import estimate, hypotheses, rubin
from surveymiss._inference.intervals import Draft
from surveymiss._inference.propagation import Propagation
from tests.rbridge.common import ITERATIVE, Both, imputed_schools, lifetimes
from tests.survey.designs import clustered, stratified

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")]


def scaled(function, factor):
    """Plant the mistake under every name that the function has, so that a twin which used it would share it."""

    def plant(monkeypatch):
        for module in [module for name, module in sys.modules.items() if name.startswith(("surveymiss", "rbridge"))]:
            if getattr(module, function.__name__, None) is function:
                monkeypatch.setattr(module, function.__name__, lambda *a, **k: factor * function(*a, **k))

    return plant


def scaled_method(owner, name, factor):
    right = getattr(owner, name)
    return lambda monkeypatch: monkeypatch.setattr(owner, name, lambda *a, **k: factor * right(*a, **k))


def wider_se(monkeypatch):
    right = Draft.fields
    monkeypatch.setattr(Draft, "fields", lambda *a: (found := right(*a)) | {"se": found["se"] * 1.001})


def every_k_a_category(monkeypatch):
    right = Terms.learn
    monkeypatch.setattr(Terms, "learn", lambda text, *a, **k: right(text.replace(" k:", " C(k):"), *a, **k))


HALF_T, HALF_F = scaled(hypotheses.t_p_value, 0.5), scaled(hypotheses.f_p_value, 0.5)
NARROW, DELTA = scaled(estimate.critical_values, 0.999), scaled_method(Propagation, "variances", 1.001)
LIFE = {"time": "t", "event": "d"}


def means(design):
    return design.mean("api00", by="stype")


def fit(design):
    return design.glm("api00 ~ stype + enroll")


def curves():
    return survival.kaplan_meier(lifetimes(), **LIFE, groups="arm")


def integrated():
    return survey.integrate("api00 ~ meals", stratified(), datasets.api().query("snum % 25 == 0"))


# The object that is mirrored, the call on both, and the mistake.
CASES = {
    "svyby": (clustered, means, wider_se),
    "svyciprop": (clustered, lambda d: d.proportion("stype", interval="logit"), NARROW),
    "svyquantile": (clustered, lambda d: d.quantile("api00", 0.5), wider_se),
    "svyratio": (clustered, lambda d: d.ratio("api00", "api99"), wider_se),
    "svyvar": (clustered, lambda d: d.variance("api00"), NARROW),
    "correlation": (clustered, lambda d: d.correlation(["api00", "meals"]), NARROW),
    "replicates": (lambda: clustered().to_replicates("jackknife"), lambda d: d.estimate(lambda x, w: w.sum()), NARROW),
    "contrast": (clustered, lambda d: means(d).contrast(reference="E"), DELTA),
    "function": (clustered, lambda d: means(d).transform(lambda e: np.log(e["E"] / e["H"])), DELTA),
    "contrast's test": (clustered, lambda d: means(d).contrast(reference="E").test(), HALF_T),
    "Wald test": (clustered, lambda d: means(d).contrast(reference="E").test(joint=True), HALF_F),
    "svychisq": (clustered, lambda d: d.table("stype", "awards").test(), HALF_F),
    "svyranktest": (clustered, lambda d: d.rank_test("api00", by="awards"), HALF_T),
    "formula": (
        lambda: stratified().assign(k=lambda d: d["dnum"] % 4),
        lambda d: d.glm("api00 ~ C(k) + k:meals"),
        every_k_a_category,
    ),
    "regTermTest": (clustered, lambda d: fit(d).test("stype"), HALF_F),
    "predict": (clustered, lambda d: fit(d).predict({"stype": ["E"], "enroll": [300]}), NARROW),
    "margins, which differ by design too": (clustered, lambda d: fit(d).margins("stype"), wider_se),
    "svyolr": (clustered, lambda d: d.assign(y=lambda x: x["api00"] // 150).glm("y ~ ell", family="ordinal"), wider_se),
    "MIcombine": (imputed_schools, lambda d: d.mean("enroll"), scaled_method(rubin.Between, "df", 1.01)),
    "D1": (imputed_schools, lambda d: fit(d).test(["stype", "enroll"]), scaled(rubin.relative_increase, 1.01)),
    "pooled here": (lambda: missing.pool([1, 2, 3], [2, 2, 2]), lambda e: e, scaled_method(rubin.Between, "df", 1.01)),
    "survfit": (curves, lambda c: c.at(9), wider_se),
    "survdiff": (curves, lambda c: c.test(), HALF_F),
    "incidence": (lambda: survival.incidence(lifetimes(), time="t", event="cause"), lambda c: c.at(9), wider_se),
    "coxph": (lambda: survival.cox(lifetimes(), "~ x", **LIFE), lambda c: c.test(), HALF_T),
    "hazard": (lambda: survival.hazard(lifetimes(), **LIFE), lambda c: c.kaplan_meier(9), NARROW),
    "integration": (integrated, lambda f: f.mean(), NARROW),
}


@pytest.mark.parametrize("name", CASES)
def test_a_mistake_on_our_side_is_found(name, monkeypatch):
    make, call, plant = CASES[name]
    Both(make()).passes(call, ITERATIVE)
    plant(monkeypatch)
    check = Both(make()).compared(call, ITERATIVE)
    assert not check.passed and str(check).startswith("DIFFERS"), f"{check}"
