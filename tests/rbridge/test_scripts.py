"""A twin's script gives its numbers in a plain R."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import rbridge
from surveymiss import DataError, datasets, missing, survey, survival
from tests.rbridge.common import imputed_schools, lifetimes
from tests.survey.designs import DESIGNS, MARGINS, clustered, lonely, stratified

pytestmark = pytest.mark.r

NAME, LABEL = '`); file.create("ran") #\n', '"); file.create("ran") # Größe\\'


def awkward():
    data = pd.DataFrame({"hours worked": np.arange(12.0) ** 2, "design": [1, 2, 3] * 4, NAME: [LABEL, "b"] * 6})
    data = data.assign(**{"a b": [LABEL, LABEL, "c"] * 4, "secret": "x"})
    return survey.Design(data, weights="design", strata=NAME).poststratify("a b", {LABEL: 30, "c": 10})


def twins():
    mirror, fifth = rbridge.mirror, datasets.api().query("snum % 25 == 0")
    logistic = mirror(clustered()).glm("I(awards == 'Yes') ~ stype + meals", family="logistic")
    return [
        mirror(lonely("average")).mean("api00", by="stype").contrast(reference="E").test(),
        mirror(DESIGNS["supplied fay"]().rake(MARGINS)).quantile("api00", [0.25, 0.5], by="awards"),
        mirror(clustered()).table("stype", "awards").shares(),
        logistic.test("stype"),
        logistic.margins("stype").transform(np.log),
        mirror(imputed_schools(2)).mean("enroll", by="awards").contrast(reference="No"),
        mirror(missing.pool([1, 2, 3], [2, 2, 2])),
        mirror(survival.cox(lifetimes(), "~ x + arm", time="t", event="d")).contrast({"arm[T.b]": 1, "arm[T.c]": -1}),
        mirror(survival.hazard(lifetimes(), time="t", event="d")).kaplan_meier([4, 9]),
        mirror(survey.integrate("api00 ~ meals", stratified(), fifth)).mean(),
        mirror(awkward()).proportion("a b", by=NAME, interval="logit"),
        mirror(awkward()).glm("`hours worked` ~ `a b`"),
    ]


@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
def test_scripts_give_the_twins_numbers_in_a_fresh_r(tmp_path):
    results = twins()
    paths = [rbridge.script(result, tmp_path / f"case {number}") for number, result in enumerate(results)]
    # One R runs them all, since starting it takes longer than they do.
    runner = """for (path in commandArgs(TRUE)) {
      setwd(dirname(path)); rm(list = setdiff(ls(all.names = TRUE), "path")); source(path)
      write.csv(result[intersect(c("estimate", "se", "lower", "p_value"), names(result))], "result.csv") }"""
    (tmp_path / "all.R").write_text(runner)
    subprocess.run(["Rscript", "--vanilla", tmp_path / "all.R", *paths], check=True, capture_output=True)
    for result, path in zip(results, paths, strict=True):
        written = pd.read_csv(path.with_name("result.csv"), index_col=0)
        assert len(written) == len(result) and written.shape[1]
        for name in written:
            np.testing.assert_allclose(np.sort(written[name]), np.sort(result.to_pandas()[name]), rtol=1e-12)
    assert not list(tmp_path.rglob("ran"))
    assert all("file.create(" not in path.read_text("utf-8") for path in paths)


def test_a_script_is_short_runs_from_anywhere_and_has_only_the_columns_that_it_needs(r, tmp_path):
    path = rbridge.script(rbridge.mirror(clustered()).mean("api00", by="stype"), tmp_path / "for review")
    assert len(path.read_text().splitlines()) < 15
    assert "648.868055" in subprocess.run(["Rscript", path], check=True, capture_output=True, text=True).stdout
    columns = r("function(path) { load(path); names(data) }")(str(path.with_name("data.RData")))
    assert set(columns) == {"dnum", "pw", "fpc", "api00", "stype"}


def test_only_a_twins_result_is_written_and_only_over_its_own_files(tmp_path):
    twin = rbridge.mirror(clustered())
    for wrong in (clustered().mean("api00"), twin):
        with pytest.raises(DataError, match="mirror's result"):
            rbridge.script(wrong, tmp_path)
    assert rbridge.script(twin.mean("api00"), tmp_path) == rbridge.script(twin.mean("api99"), tmp_path)
    (tmp_path / "analysis.R").write_text("# mine")
    with pytest.raises(DataError, match="already"):
        rbridge.script(twin.mean("api00"), tmp_path)
