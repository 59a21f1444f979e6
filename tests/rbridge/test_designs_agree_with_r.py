"""Every kind of design × statistic × population, against R's survey."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import rbridge
from surveymiss import DataError, DataWarning, survey
from tests.survey.designs import DESIGNS, clustered, lonely, random_design, stratified, two_stage

pytestmark = pytest.mark.r


def assert_agrees(design, column, at, by, mask, **options):
    in_r = rbridge.mirror(design)
    calls = [("mean", ()), ("total", ()), ("cdf", (at,)), ("quantile", ([0.1, 0.5, 0.75],))]
    for ours, theirs, group, chosen in [
        (design, in_r, None, calls[:2]),
        (design, in_r, by, calls[1:]),
        (design.subset(mask), in_r.subset(mask), None, calls[::3]),
    ]:
        for name, arguments in chosen:
            check = rbridge.compare(
                *(getattr(d, name)(column, *arguments, by=group, **options) for d in (ours, theirs))
            )
            assert check.passed, check


@pytest.mark.parametrize("name", DESIGNS)
def test_api(name):
    design = DESIGNS[name]()
    assert_agrees(design, "enroll", [300, 600], "awards", design.data["meals"] > 30, missing="omit")


@pytest.mark.parametrize("pps", ["brewer", "horvitz_thompson", "yates_grundy"])
def test_election(r, pps):
    data = rbridge.from_r(r("election_pps")).assign(large=lambda d: d["votes"] > 1e5)
    joint = None if pps == "brewer" else np.array(r("election_jointprob"))
    design = survey.Design(data, probabilities="p", joint_probabilities=joint, pps=pps)
    assert_agrees(design, "Kerry", [2e4, 1e5], "large", data["Nader"] == 0)


@pytest.mark.parametrize("kind", [None, "jackknife", "brr", "fay"])
def test_nhanes(reference_data, kind):
    data = pd.read_csv(reference_data / "nhanes_2015_2016.csv")
    design = survey.Design(data, weights="WTSAF2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    assert_agrees(design.to_replicates(kind) if kind else design, "total_chol", [150, 200], "female", data["age"] > 60)


@pytest.mark.filterwarnings("ignore:.*(empty in|replicates gave NA):surveymiss.DataWarning")
@pytest.mark.parametrize("block", [0, *(pytest.param(block, marks=pytest.mark.slow) for block in range(1, 2))])
def test_random_designs_with_ties_zero_weights_and_gaps(block):
    for seed in range(12 * block, 12 * block + 12):
        rng = np.random.default_rng(seed)
        design, by = random_design(rng), [None, "g"][seed % 2]
        design = design.subset(design.data["row"] % 5 > 0) if seed % 3 == 0 else design
        in_r, rule = rbridge.mirror(design), ["math", "school", "hf4", "hf7"][seed // 2 % 4]
        for name, options in [
            ("mean", {}),
            ("total", {"df": "design"}),
            ("cdf", {"at": [2.1]}),
            ("quantile", {"probabilities": [0.02, 0.5], "rule": rule}),
        ]:
            check = rbridge.compare(*(getattr(d, name)("y", by=by, missing="omit", **options) for d in (design, in_r)))
            assert check.passed, f"seed {seed}: {check}"


def test_mirror_gives_what_a_user_would_type_in_r(r):
    typed = r(
        "svyby(~api00, ~stype, svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2), svymean, covmat = TRUE)"
    )
    ours = two_stage().mean("api00", by="stype")
    np.testing.assert_allclose(ours.covariance, np.array(r["vcov"](typed)), rtol=1e-10)
    np.testing.assert_allclose(rbridge.mirror(two_stage()).mean("api00", by="stype").se, np.array(r["SE"](typed)))


@pytest.mark.parametrize("rule", ["math", "school", "hf4", "hf7"])
def test_rules_are_rs_own_away_from_its_faults(r, rule):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"y": rng.normal(size=80), "w": rng.uniform(1, 4, 80)})
    typed = r("function(d, rule) svyquantile(~y, svydesign(~1, weights = ~w, data = d), c(.3, .5), qrule = rule)$y")
    ours = survey.Design(data, weights="w").quantile("y", [0.3, 0.5], rule=rule)
    expected = np.array(typed(rbridge.to_r(data), rule))
    np.testing.assert_allclose(np.column_stack([ours.estimate, ours.lower, ours.upper, ours.se]), expected, rtol=1e-10)


def test_woodruffs_own_interval_is_oldsvyquantile(r):
    old = r("""oldsvyquantile(~api00, svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1), c(.02, .5, .9),
            ci = TRUE, method = "constant", f = 1, interval.type = "Wald", df = Inf)$CIs""")
    options = {"center": "probability", "df": math.inf}
    ours = clustered().quantile("api00", [0.02, 0.5, 0.9], **options)
    np.testing.assert_allclose([ours.lower, ours.upper], np.array(old)[:, :, 0])
    assert rbridge.compare(ours, rbridge.mirror(clustered()).quantile("api00", [0.02, 0.5, 0.9], **options))


def test_rs_quantile_fault_is_noted_and_not_copied(r):
    design = survey.Design({"y": [1, 2, 3], "w": [5, 1, 1]}, weights="w")
    theirs = rbridge.mirror(design).quantile("y", 0.1)
    builtin = r("survey:::qrule_math(1:3, c(5, 1, 1), 0.1)")[0]
    assert design.quantile("y", 0.1).estimate == 1 and theirs.estimate == builtin
    check = rbridge.compare(design.quantile("y", 0.1), theirs)
    assert check.passed and ("built-in rule" in str(check) or builtin == 1)


def test_adjust_agrees_for_means():
    assert rbridge.compare(lonely("adjust").mean("api00"), rbridge.mirror(lonely("adjust")).mean("api00"))


@pytest.mark.parametrize("rule", ["remove", "average", "adjust"])
def test_jackknife_of_lonely_psus_is_rs(r, rule):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        typed = r("""function(d, rule) { old <- options(survey.lonely.psu = rule); on.exit(options(old))
                  SE(svymean(~api00, as.svrepdesign(d))) }""")(rbridge.to_svydesign(lonely(rule)), rule)
    assert lonely(rule).to_replicates("jackknife").mean("api00").se == pytest.approx(typed[0], rel=1e-10)


@pytest.mark.parametrize("interval", ["wald", "logit", "beta"])
def test_proportions_and_their_intervals(interval):
    sides = clustered(), rbridge.mirror(clustered())
    assert rbridge.compare(*(d.proportion("stype", by="awards", interval=interval) for d in sides))


@pytest.mark.parametrize("deff", [True, "replace"])
@pytest.mark.parametrize("statistic", ["mean", "total"])
@pytest.mark.parametrize("name", ["cluster", "JK1"])
def test_design_effects(name, statistic, deff):
    sides = DESIGNS[name](), rbridge.mirror(DESIGNS[name]())
    ours, theirs = (getattr(d, statistic)("api00", by="stype", deff=deff).to_pandas()["deff"] for d in sides)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


FROM_R = {
    "stratified": "svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)",
    "two-stage": "svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2)",
    "subset": "subset(svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2), stype == 'M')",
    "replicates": "as.svrepdesign(svydesign(~dnum, weights = ~pw, data = apiclus1), mse = TRUE)",
    "poststratified subset": """subset(postStratify(svydesign(~dnum, weights = ~pw, data = apiclus1), ~stype,
        xtabs(~stype, apipop)), meals > 40)""",
    "loosely raked": """rake(svydesign(~dnum, weights = ~pw, data = apiclus1), list(~stype, ~awards),
        list(xtabs(~stype, apipop), xtabs(~awards, apipop)))""",
    "calibrated": "calibrate(svydesign(~dnum, weights = ~pw, data = apiclus1), ~api99, c(6194, 3914069))",
    "brewer": "svydesign(~1, fpc = ~p, data = transform(election_pps, api00 = Bush), pps = 'brewer')",
    "joint": """svydesign(~1, fpc = ~p, data = transform(election_pps, api00 = Bush), variance = 'YG',
        pps = ppsmat(election_jointprob))""",
}


@pytest.mark.parametrize("name", FROM_R)
def test_designs_from_r_keep_their_variance(r, name):
    in_r = r(FROM_R[name])
    design = rbridge.from_svydesign(in_r)
    expected = r("function(d) { m <- svytotal(~api00, d); c(coef(m), SE(m), degf(d)) }")(in_r)
    total = design.total("api00")
    # R's variance of a loosely raked design uses weights from the middle of its last sweep.
    tolerance = 1e-3 if name == "loosely raked" else 1e-9
    assert total.estimate == pytest.approx(expected[0], rel=1e-9)
    assert (total.se[0], design.degrees_of_freedom) == pytest.approx(tuple(expected[1:]), rel=tolerance)


@pytest.fixture
def r_options(r):
    old = r("options()[grep('^survey', names(options()))]")
    yield lambda settings: r(f"options({settings})")
    r["options"](old)


def test_rs_settings_carry_over_or_are_refused_and_never_move_a_twin(r, r_options):
    total = r("function(d) SE(svytotal(~api00, d))")
    r_options("survey.ultimate.cluster = TRUE")
    assert rbridge.from_svydesign(r(FROM_R["two-stage"])).total("api00").se == pytest.approx(
        total(r(FROM_R["two-stage"]))[0]
    )
    r_options("survey.lonely.psu = 'average', survey.adjust.domain.lonely = TRUE")
    with pytest.raises(DataError, match=r"survey\.adjust\.domain\.lonely"):
        rbridge.from_svydesign(r(FROM_R["stratified"]))
    for design in (two_stage(), lonely("average")):
        assert rbridge.compare(*(d.mean("api00", by="stype") for d in (design, rbridge.mirror(design))))


def test_stated_degrees_of_freedom_go_to_r_and_come_back(r):
    design = rbridge.from_svydesign(r(f"local({{ d <- {FROM_R['replicates']}; d$degf <- 5; d }})"))
    assert design.mean("api00", by="awards", df="design").df.tolist() == [5, 5]
    assert r["degf"](rbridge.to_svydesign(design))[0] == 5
    assert rbridge.compare(*(d.mean("api00", by="awards", df="design") for d in (design, rbridge.mirror(design))))
    # Only survey's later versions can keep them in a subset.
    if r("exists('degf<-')")[0]:
        assert r("function(d) degf(subset(d, dnum > 300))")(rbridge.to_svydesign(design))[0] == 5
    stated = r(f"local({{ d <- {FROM_R['replicates']}; d$degf <- structure(14, 'set-by-user' = TRUE); d }})")
    assert rbridge.from_svydesign(stated).subset(lambda d: d["dnum"] > 300).degrees_of_freedom == 14


def test_r_leaves_calibration_out_of_a_variance_from_joint_probabilities(r):
    data, joint = rbridge.from_r(r("election_pps")), np.array(r("election_jointprob"))
    plain = survey.Design(data, probabilities="p", joint_probabilities=joint)
    design = plain.calibrate("~ votes", [4600, 116e6])
    assert design.total("votes").se < 1e-3
    theirs, version = rbridge.mirror(design).total("votes"), r("format(packageVersion('survey'))")[0]
    assert (f"survey {version} leaves calibration out" in repr(theirs)) == (theirs.se[0] > 1)
    # R gives our variance when it is handed the residuals.
    large, roots = data["votes"] > 1e5, np.sqrt(plain.weights())
    line = np.polyfit(data["votes"], data["Kerry"] * large, 1, w=roots)
    residuals = (data["Kerry"] * large - np.polyval(line, data["votes"])) * design.weights() / plain.weights()
    expected = rbridge.mirror(plain.assign(e=residuals)).total("e").se
    assert design.assign(large=large).total("Kerry", by="large").se[1] == pytest.approx(expected[0], rel=1e-8)


def test_r_has_no_average_for_a_lonely_unit_at_the_second_stage():
    data = pd.DataFrame({"psu": [1, 1, 2, 2, 3], "unit": range(5), "y": [1.0, 3, 2, 8, 5], "n1": 6, "n2": 4})
    average, remove = (
        survey.Design(data, clusters=["psu", "unit"], fpc=["n1", "n2"], lonely_psu=rule)
        for rule in ("average", "remove")
    )
    theirs = rbridge.mirror(average).total("y")
    assert np.isnan(theirs.se) and "only within a PSU" in repr(theirs)
    # The second stage adds (N/n)·M²(1 − m/M)·s²/m for each PSU: 16 and 144, and so their average for the third.
    assert average.total("y").se ** 2 - remove.total("y").se ** 2 == pytest.approx(80)


@pytest.mark.parametrize(
    "options",
    [
        "calfun = 'raking'",
        "calfun = 'logit', bounds = c(0.5, 1.9)",
        "bounds = c(0.97, 1.04)",
        "calfun = 'raking', bounds = c(0.97, 1.04)",
    ],
)
def test_every_calibration_comes_from_r(r, options):
    in_r = r(f"calibrate({FROM_R['stratified']}, ~stype + api99, c(6194, 755, 1018, 3914069), {options})")
    design = rbridge.from_svydesign(in_r)
    assert rbridge.compare(design.mean("api00"), r("function(d) svymean(~api00, d)")(in_r), tolerance=1e-7)
    again = rbridge.from_svydesign(rbridge.to_svydesign(design))
    assert again.mean("api00").se == pytest.approx(design.mean("api00").se, rel=1e-7)


def test_trimmed_weights_are_refused(r):
    with pytest.raises(DataError, match="trimmed"):
        rbridge.from_svydesign(r(f"trimWeights({FROM_R['stratified']}, upper = 40)"))


def test_awkward_names_and_labels_are_data(r):
    labels = ['"); stop("ran")#', "Größe"]
    data = {"hours worked": [1.0, 2, 4, 8], "pay-2020": [2, 2, 3, 3], "`; stop('ran')": labels * 2}
    design = survey.Design(data, weights="pay-2020", strata="`; stop('ran')").calibrate("~ `pay-2020`", [11, 28])
    assert rbridge.compare(*(d.mean("hours worked", by="`; stop('ran')") for d in (design, rbridge.mirror(design))))
    assert list(r("function(d) names(d$variables)")(rbridge.to_svydesign(design))) == list(data)


def test_columns_may_have_the_names_of_surveys_own_variables():
    names = {"api00": "estimate", "meals": "start", "stype": "g", "awards": "one"}
    data = stratified().data.rename(columns=names)
    design = survey.Design(data, weights="pw").to_replicates("bootstrap", replicates=9, rng=1)
    for call in (
        lambda d: d.glm("estimate ~ start + g", family="poisson", by="one"),
        lambda d: d.table("g", "one").test("wald"),
    ):
        assert (check := rbridge.compare(call(design), call(rbridge.mirror(design)), tolerance=1e-7)), f"{check}"


def test_a_difference_is_reported():
    check = rbridge.compare(stratified().mean("api00"), rbridge.mirror(clustered()).mean("api00"))
    assert not check.passed
    assert check.max_difference == check.to_pandas()["difference"].max() > 0.1
    assert repr(check).startswith("DIFFERS")
