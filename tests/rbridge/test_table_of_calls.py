"""Each row of the manual's tables of R's calls, run as it is written there."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rbridge
from surveymiss import Estimate, Imputations, datasets, missing, read_table, survey, survival
from surveymiss._inference.hypotheses import HypothesisTest
from tests.rbridge.common import lifetimes

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")]

PAGE = (Path(__file__).parents[2] / "docs/r.md").read_text("utf-8")
SECTION = PAGE.partition("## R's calls and ours")[2].partition("\n## ")[0]
LINES = [line for line in SECTION.splitlines() if line.startswith("|") and not re.search(r"surveymiss \|$|---", line)]
ROWS = [re.fullmatch(r"\| `([^`]+)`[^|]*\| `([^`]+)`[^|]*\|", line).groups() for line in LINES]

SETTING = """function(python, folder) {
  list2env(python, environment())
  for (package in c("mice", "mitools", "haven", "readr")) if (requireNamespace(package, quietly = TRUE)) {
    importIntoEnv(environment(), getNamespaceExports(package), asNamespace(package), getNamespaceExports(package))
  }
  m <- election_jointprob
  d <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = x)
  h <- subset(d, stype == "H")
  e <- svyby(~api00, ~awards, d, svymean, covmat = TRUE)
  fit <- svyglm(api00 ~ meals + stype, d)
  yd <- svydesign(~psu, weights = ~w, data = y)
  if (exists("write_sav")) {
    a <- data.frame(age = c(31, 45, NA), sex = labelled(c(1, 2, 1), c(f = 1, m = 2)))
    for (end in c("sav", "dta", "xpt")) get(paste0("write_", end))(a, file.path(folder, paste0("a.", end)))
    saveRDS(zap_labels(a), file.path(folder, "a.rds"))
  }
  writeLines(c("age,sex", "31,f", ",m"), file.path(folder, "a.csv"))
  writeLines(c("01317", "02458"), file.path(folder, "a.txt"))
  function(code) {
    old <- options(survey.lonely.psu = "fail", readr.show_col_types = FALSE)
    before <- setwd(folder)
    on.exit({ options(old); setwd(before) })
    set.seed(1)
    found <- eval(parse(text = code), new.env())
    if (inherits(found, c("survey.design", "svyrep.design"))) svymean(~api00, found) else found
  }
}"""


@pytest.fixture(scope="module")
def setting(r, tmp_path_factory):
    from statsmodels.formula.api import ols

    x, s, folder = datasets.api("cluster"), datasets.api("stratified"), tmp_path_factory.mktemp("calls")
    x = x.assign(avg_ed=(x["api99"] / 200 + np.cos(x.index)).mask(x.index % 6 == 0))
    factors = np.random.default_rng(1).uniform(0.3, 1.7, (len(s), 8))
    frames = {
        "x": x,
        "s": s,
        "g": x[["api00", "avg_ed"]],
        "rw": s[["api00", "pw"]].assign(**{f"rw{k}": s["pw"] * factors[:, k] for k in range(8)}),
        "v": rbridge.from_r(r("election_pps")).rename(columns={"Bush": "api00"}),
        "y": pd.DataFrame(lifetimes()).rename(columns={"d": "died", "e": "t0"}),
        "types": pd.DataFrame({"stype": ["E", "H", "M"], "Freq": [4421, 755, 1018]}),
        "won": pd.DataFrame({"awards": ["No", "Yes"], "Freq": [2027, 4167]}),
    }
    imp = missing.ChainedEquations(frames["g"]).impute(3, rng=2)
    given = {name: rbridge.to_r(frame) for name, frame in frames.items()} | {"imp": rbridge.to_mids(imp)}
    d = survey.Design(x, weights="pw", clusters="dnum", fpc="fpc")
    names = frames | {"d": d, "e": d.mean("api00", by="awards"), "fit": d.glm("api00 ~ meals + stype"), "imp": imp}
    names |= {"m": np.array(r("election_jointprob")), "yd": survey.Design(frames["y"], weights="w", clusters="psu")}
    names |= {"Design": survey.Design, "ReplicateDesign": survey.ReplicateDesign, "read_table": read_table, "ols": ols}
    names |= {"math": math, "np": np, "pl": pl, "missing": missing, "survival": survival}
    return r(SETTING)(r["list"](**given), str(folder)), names, folder


@pytest.mark.parametrize(("in_r", "in_python"), ROWS, ids=[f"{k} {row[0][:20]}" for k, row in enumerate(ROWS)])
def test_row(setting, in_r, in_python, monkeypatch):
    run, names, folder = setting
    monkeypatch.chdir(folder)
    ours, theirs = eval(in_python, dict(names)), run(in_r)
    if isinstance(ours, survey.Design | survey.ReplicateDesign):
        assert (check := rbridge.compare(ours.mean("api00"), theirs, tolerance=1e-7)), f"{check}"
    elif isinstance(ours, Estimate | HypothesisTest):
        assert (check := rbridge.compare(ours, theirs)), f"{check}"
    elif isinstance(ours, Imputations):
        mean, its = (survey.as_design(each).mean("avg_ed") for each in (ours, rbridge.from_mids(theirs)))
        assert abs(mean.estimate - its.estimate) < 0.5 * its.se and mean.se == pytest.approx(its.se, rel=0.15)
    elif isinstance(ours, pd.DataFrame | pl.DataFrame):
        frame, other = pd.DataFrame(ours.to_dict()), rbridge.from_r(theirs)
        assert set(frame) == set(other)
        for name in frame:
            assert frame[name].isna().tolist() == other[name].isna().tolist()
            assert frame[name].dropna().tolist() == other[name].dropna().astype(frame[name].dtype).tolist()
    else:
        np.testing.assert_allclose(np.ravel(ours), np.ravel(np.array(theirs), order="F"), rtol=1e-9)
