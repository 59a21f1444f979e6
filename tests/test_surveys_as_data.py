"""A survey design in the other domains: whatever its kind, the variance is right."""

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataWarning, datasets, missing, survey, survival

SIZE = 200


def rows(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=SIZE), "t": rng.exponential(size=SIZE), "d": rng.random(SIZE) < 0.8})
    frame["y"] = (frame["x"] + rng.normal(size=SIZE)).mask(rng.random(SIZE) < 0.4)
    return frame.assign(w=100.0, stratum=np.arange(SIZE) // 2 % 50, psu=np.arange(SIZE) % 2)


def paired():
    return survey.Design(rows(), weights="w", strata="stratum", clusters="psu")


def plain():
    return survey.Design(rows(), weights="w")


def joint():
    chances = np.full((SIZE, SIZE), SIZE * (SIZE - 1) / 20_000 / 19_999)
    np.fill_diagonal(chances, 0.01)
    return survey.Design(rows(), joint_probabilities=chances)


TWINS = {
    "JK1": (plain, lambda: plain().to_replicates("jackknife")),
    "joint probabilities": (plain, joint),
    "JKn": (paired, lambda: paired().to_replicates("jackknife")),
    "Fay": (paired, lambda: paired().to_replicates("fay")),
}


@pytest.mark.simulation
@pytest.mark.parametrize("name", TWINS)
def test_equivalent_designs_give_like_standard_errors(name):
    def errors(design):
        model = missing.PatternMixture(design, "y", given="x")
        curve = survival.density(design, time="t", event="d", upper=2).kaplan_meier(0.5, rng=1)
        imputed = [each["y"].mean() for each in model.impute(200, proper=True, rng=1)]
        return [model.mean(bootstrap=400, rng=1).se[0], curve.se[0], np.std(imputed)]

    # The ratio of two SDs from 200 draws each has an SE of 7%, and from 400 of 5%.
    np.testing.assert_allclose(*(errors(make()) for make in TWINS[name]), rtol=0.18)


@pytest.mark.parametrize("replicated", [False, True])
def test_a_correction_leaves_the_variance_of_nonresponse(replicated):
    data = rows()
    design = survey.Design(data.assign(N=SIZE + 1), fpc="N")
    design = design.to_replicates("jackknife") if replicated else design
    result = missing.GraphModel(design, "y", "complete").mean(method="ipw", bootstrap=300, rng=1)
    of_respondents = data["y"].std() * np.sqrt(1 / data["y"].count() - 1 / SIZE)
    assert of_respondents < result.se[0] < 1.15 * data["y"].sem()
    lost = survey.Design(data.assign(N=SIZE + 1, t=data["t"].mask(data["y"].isna())), fpc="N")
    assert survival.density(lost, time="t", event="d", upper=2).kaplan_meier(0.5, bootstrap=50, rng=1).se[0] > 0.025


def test_few_psus_give_limits_no_narrower_than_the_designs():
    design = survey.Design(
        rows().assign(stratum=lambda d: d["stratum"] % 3), weights="w", strata="stratum", clusters="psu"
    )
    found, own = missing.PatternMixture(design, "x").mean(bootstrap=400, rng=1), design.mean("x", df="design")
    assert found.upper - found.lower == pytest.approx(own.upper - own.lower, rel=0.1)


def test_each_group_has_its_own_degrees_of_freedom():
    data = rows().assign(psu=np.arange(SIZE) // 10, small=np.arange(SIZE) < 30)
    design = survey.Design(data, weights="w", clusters="psu")
    fit = survival.density(design, time="t", event="d", upper=1, groups="small")
    model = missing.PatternMixture(design, "x", groups="small")
    with pytest.warns(DataWarning, match="replicates failed"):
        results = [fit.kaplan_meier(0.5, bootstrap=99, rng=1), model.mean(bootstrap=99, rng=1)]
    assert [result.df.tolist() for result in results] == [[16, 2], [16, 2]]


@pytest.mark.parametrize("make", [missing.PatternMixture, lambda *given: missing.GraphModel(*given, "complete")])
def test_donors_in_one_psu_are_reported(make):
    data = rows().assign(psu=np.arange(SIZE) // 10, y=lambda d: d["x"].where(d.index < 10))
    with pytest.warns(DataWarning, match="so few PSUs"):
        make(survey.Design(data, weights="w", clusters="psu"), "y").mean(bootstrap=5, rng=1)


@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
def test_an_integrated_bootstrap_of_replicate_weights_is_steady_in_small_groups(kind):
    design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
    design = design.to_replicates(kind, **({"rng": 1} if kind == "bootstrap" else {}))
    fit = survey.integrate("api00 ~ api99", design, datasets.api("stratified"), method="plugin")
    found = fit.mean(by="stype", variance="bootstrap", replicates=200, rng=1)
    np.testing.assert_allclose(found.se, fit.mean(by="stype").se, rtol=0.2)
