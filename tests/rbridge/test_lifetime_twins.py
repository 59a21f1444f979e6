"""Kaplan–Meier curves, incidence and Cox models, against survival and survey."""

import numpy as np
import pytest

import rbridge
from surveymiss import DataError, Imputations, survey, survival
from tests.rbridge.common import ITERATIVE, Both, lifetimes

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")]

COLUMNS = {"time": "t", "event": "d"}
SOURCES = {
    "frame": lifetimes,
    "design": lambda: survey.Design(lifetimes(), weights="w", clusters="psu").subset(lambda d: d["x"] < 1.8),
    "replicates": lambda: SOURCES["design"]().to_replicates("jackknife"),
}


@pytest.mark.parametrize("entry", [None, "e"])
@pytest.mark.parametrize("source", SOURCES)
def test_curves(source, entry):
    data = SOURCES[source]()
    curves = Both(survival.kaplan_meier(data, **COLUMNS, groups="site", entry=entry))
    curves.agree(lambda fit: fit.at([9, 4]))
    curves.agree(lambda fit: fit.restricted_mean(10).contrast(reference=0).test())
    curves.passes(lambda fit: fit.quantile([0.25, 0.5]))
    Both(survival.incidence(data, time="t", event="cause", entry=entry)).agree(lambda fit: fit.at([4, 9]))


def test_before_the_first_event_and_after_the_last_row():
    check = Both(survival.kaplan_meier(lifetimes(), **COLUMNS)).passes(lambda fit: fit.at([1, 5, 1e4]))
    assert any("exact binomial" in reason for reason in check.deliberate)


def test_log_rank_tests():
    frame, design = (
        Both(survival.kaplan_meier(SOURCES[name](), **COLUMNS, groups="arm")) for name in ("frame", "design")
    )
    assert "survdiff" in frame.agree(lambda fit: fit.test(strata="site", rho=1)).evidence
    check = design.passes(lambda fit: fit.test(), ITERATIVE)
    assert "svylogrank" in check.evidence and "adjusted F" in check.deliberate[0]


@pytest.mark.parametrize("source", SOURCES)
def test_cox(source):
    data = SOURCES[source]()
    for options in ({"ties": "breslow"}, {"ties": "breslow", "strata": "site", "entry": "e"}):
        fits = Both(survival.cox(data, "~ x + arm", **COLUMNS, **options))
        fits.passes(lambda fit: fit.transform(np.exp), ITERATIVE)
        fits.passes(lambda fit: fit.test("arm"), ITERATIVE)
    check = Both(survival.cox(data, "~ x * C(site)", **COLUMNS)).passes(lambda fit: fit.test(), ITERATIVE)
    assert bool(check.deliberate) == (source != "frame")


def test_robust_cox_of_one_cause_in_each_group():
    options = {"time": "t", "event": "cause", "event_value": 1, "groups": "site", "robust": True}
    Both(survival.cox(lifetimes(), "~ x", **options)).agree(tolerance=ITERATIVE)


def test_imputed_lifetimes():
    data, rng = lifetimes(), np.random.default_rng(1)
    changes = (
        {"x": data["x"] + rng.normal(size=90) * (data["psu"] < 3), "t": data["t"] + k * (data["psu"] < 3)}
        for k in range(3)
    )
    copies = Imputations.from_frames([data | change for change in changes])
    assert "MIcombine" in Both(survival.cox(copies, "~ x + arm", **COLUMNS)).agree(tolerance=ITERATIVE).evidence
    Both(survival.kaplan_meier(copies, **COLUMNS)).passes(lambda fit: fit.at([4, 9]))


def test_gaps_in_the_times_have_no_twin():
    data = lifetimes()
    data["t"][:9] = np.nan
    with pytest.raises(DataError, match="missing"):
        rbridge.mirror(survival.kaplan_meier(data, **COLUMNS))
