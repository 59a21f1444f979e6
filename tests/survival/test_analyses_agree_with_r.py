"""Kaplan–Meier, incidence, the log-rank test and Cox against R's survival and survey, which get only the raw data."""

import math

import numpy as np
import pytest

import rbridge
from rbridge._session import numbers, session
from surveymiss import survival
from tests.survival.lifetimes import COLUMNS, design_of, random_lifetimes

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore:.*(risk set|events before)")]
CASES = pytest.mark.parametrize(("seed", "entry"), [(0, None), (1, None), (2, "e"), (3, "e")])
TIMES = [2.0, 5.0, 11.0]


def in_r(frame, entry, code):
    """The list that some R code ends with. It has `d`, the outcome `Y`, the design `s` and its jackknife `j`."""
    before = """library(survey); s <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
        j <- as.svrepdesign(s, type = "JKn"); tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50)"""
    code = code.replace("Y ~", f"Surv({'e, ' * bool(entry)}t, d) ~")
    data = rbridge.to_r(frame)
    with session("survey", "survival") as r:
        return [numbers(each).ravel() for each in r.r(f"function(d) suppressWarnings({{ {before}; {code} }})")(data)]


def agree(ours, theirs):
    for index, (own, other) in enumerate(zip(ours, theirs, strict=True)):
        assert np.ravel(own) == pytest.approx(other, rel=1e-7, abs=1e-12, nan_ok=True), index


@CASES
def test_kaplan_meier_of_a_frame(seed, entry):
    frame = random_lifetimes(seed)
    fit = survival.kaplan_meier(frame, **COLUMNS, groups="arm", entry=entry)
    table, mean, quantiles = fit.at(TIMES), fit.restricted_mean(11), fit.quantile([0.25, 0.5, 0.75])
    ours = [table.estimate, table.se, table.lower, table.upper, mean.estimate, mean.se]
    code = """f <- survfit(Y ~ arm, d, conf.type = "log-log"); a <- summary(f, times = c(2, 5, 11))
        m <- summary(f, rmean = 11)$table; q <- quantile(f)
        list(a$surv, a$std.err, a$lower, a$upper, m[, "rmean"], m[, "se(rmean)"], c(t(q$quantile)), c(t(q$lower)),
             c(t(q$upper)), a$n.risk, ave(a$n.event, a$strata, FUN = cumsum))"""
    *theirs, at_risk, events = in_r(frame, entry, code)
    agree([*ours, quantiles.estimate, quantiles.lower, quantiles.upper], theirs)
    agree([table.to_pandas()["events"]], [events])
    if entry is None:  # R gives the number at risk at the next exit, which counts those who enter before it
        agree([table.to_pandas()["at_risk"]], [at_risk])


@CASES
def test_curves_of_a_design(seed, entry):
    frame = random_lifetimes(seed)
    design = design_of(frame)
    code = """d$id <- seq_len(nrow(d)); d$k <- factor(d$cause); d$e <- d$e * ENTRY
        read <- function(w) { d$w <- w; d <- d[w > 0, ]
            c(summary(survfit(Y ~ 1, d, weights = w), times = c(2, 5, 11))$surv,
              summary(survfit(Surv(e, t, k) ~ 1, d, weights = w, id = id),
                      times = c(2, 5, 11))$pstate[, -1]) }
        r <- withReplicates(j, function(w, data) read(w))
        f <- survfit(Y ~ 1, d, weights = w, id = id, influence = TRUE)
        z <- f$influence.surv[, findInterval(c(2, 5, 11), f$time)] / d$w
        list(coef(r), SE(r), SE(svytotal(z, s)))""".replace("ENTRY", str(int(bool(entry))))
    replicated = design.to_replicates("jackknife")
    tables = [
        survival.kaplan_meier(replicated, **COLUMNS, entry=entry).at(TIMES),
        survival.incidence(replicated, time="t", event="cause", entry=entry).at(TIMES),
    ]
    ours = [np.concatenate([getattr(table, name) for table in tables]) for name in ("estimate", "se")]
    linearized = survival.kaplan_meier(design, **COLUMNS, entry=entry).at(TIMES)
    theirs = in_r(frame, entry, code)
    agree([*ours, linearized.se], theirs)


@pytest.mark.parametrize("seed", [0, 1])
def test_incidence_of_a_frame(seed):
    frame = random_lifetimes(seed)
    table = survival.incidence(frame, time="t", event="cause").at(TIMES)
    code = """a <- summary(survfit(Surv(t, factor(cause)) ~ 1, d), times = c(2, 5, 11))
        list(c(a$pstate[, -1]), c(a$std.err[, -1]))"""
    agree([table.estimate, table.se], in_r(frame, None, code))


@pytest.mark.parametrize("seed", [0, 1])
def test_log_rank(seed):
    frame = random_lifetimes(seed)
    plain, weighted = (
        survival.kaplan_meier(data, **COLUMNS, groups="arm", df=math.inf) for data in (frame, design_of(frame))
    )
    tests = [plain.test(), plain.test(strata="site", rho=1), weighted.test()]
    code = """list(survdiff(Y ~ arm, d)$chisq, survdiff(Y ~ arm + strata(site), d, rho = 1)$chisq,
        svylogrank(Y ~ arm, s)[[2]][1])"""
    agree([tests[0].statistic, tests[1].statistic, tests[2].to_pandas()["chi_square"]], in_r(frame, None, code))


def test_log_rank_with_delayed_entry_is_the_exact_score_test():
    frame = random_lifetimes(3, n=24)
    ours = survival.kaplan_meier(frame, **COLUMNS, groups="arm", entry="e").test()
    agree([ours.statistic], in_r(frame, "e", 'list(coxph(Y ~ arm, d, ties = "exact", iter.max = 0)$score)'))


@CASES
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_of_a_frame(seed, entry, ties):
    frame, options = random_lifetimes(seed), COLUMNS | {"entry": entry, "strata": "site", "ties": ties}
    fit, robust = (survival.cox(frame, "~ x + arm", **options, robust=each) for each in (False, True))
    curve, check = fit.predict({"x": [0.5], "arm": ["b"], "site": [1]}, TIMES), fit.check_proportional_hazards()
    code = f"""f <- coxph(Y ~ x + arm + strata(site), d, ties = "{ties}", control = tight)
        a <- summary(survfit(f, data.frame(x = 0.5, arm = "b", site = 1), conf.type = "log-log"), times = c(2, 5, 11))
        list(coef(f), vcov(f), crossprod(resid(f, "dfbeta")), a$surv, a$std.err, a$lower, cox.zph(f)$table[, "p"])"""
    ours = [fit.estimate, fit.covariance, robust.covariance, curve.estimate, curve.se, curve.lower, check.p_value]
    agree(ours, in_r(frame, entry, code))


@CASES
def test_cox_of_a_design(seed, entry):
    frame, options = random_lifetimes(seed), COLUMNS | {"entry": entry}
    design = design_of(frame)
    fit = survival.cox(design.subset(lambda d: d["inside"]), "~ x * arm", **options, strata="site")
    replicated = survival.cox(design.to_replicates("jackknife"), "~ x + arm", **options)
    code = """f <- svycoxph(Y ~ x * arm + strata(site), subset(s, inside), control = coxph.control(eps = 1e-11))
        g <- svycoxph(Y ~ x + arm, j); list(coef(f), vcov(f), vcov(g), regTermTest(g, "arm")$p)"""
    agree(
        [fit.estimate, fit.covariance, replicated.covariance, replicated.test("arm").p_value], in_r(frame, entry, code)
    )
