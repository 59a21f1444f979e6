"""Every analysis of every kind of data, and then through contrasts, transforms, tests, pooling and saving."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

from surveymiss import Imputations, missing, survey, survival
from tests.pooling.data import assert_same_rows, design, frames

LIFE = {"time": "t", "event": "died"}
SHARE, POSITIVE, ANY = (0, 1), (0, np.inf), (-np.inf, np.inf)


def completed(frame):
    grade = pd.cut(frame["y"], [-np.inf, 4.5, 5.5, np.inf], labels=["low", "mid", "high"])
    return frame.assign(income=np.exp(frame["y"] / 3), grade=grade, cause=frame["died"] * (1 + frame["yes"]))


COPIES = [completed(frame) for frame in frames(count=3)]
REFERENCE = survey.Design(frames(seed=1)[0], weights="w", clusters="psu")
KINDS = {
    "frame": lambda data: data,
    "survey": design,
    "replicates": lambda data: design(data).to_replicates("jackknife"),
    "subset of a raked survey": lambda data: (
        design(data).rake({"g": {"a": 2000, "b": 2000, "c": 2000}}).subset(lambda d: d["y"] > 3.5)
    ),
    "volunteers": lambda data: survey.Design(data, weights="w").balance("~ g + x", REFERENCE),
}


def of_design(analysis):
    return lambda data: analysis(survey.as_design(data))


# Each analysis, the range of its statistic, and whether imputations' estimates are averaged as they are.
ANALYSES = {
    "mean": (of_design(lambda s: s.mean("y", by="g")), ANY, True),
    "skewed mean": (of_design(lambda s: s.mean("income", by="g", interval="skewed")), ANY, True),
    "total": (of_design(lambda s: s.total(["y", "t"])), ANY, True),
    "count": (of_design(lambda s: s.count(by="yes")), ANY, True),
    "ratio": (of_design(lambda s: s.ratio("t", "y", by="g")), ANY, True),
    "share": (of_design(lambda s: s.proportion("grade")), SHARE, True),
    "rare share": (of_design(lambda s: s.proportion("rare", by="g", interval="korn_graubard")), SHARE, True),
    "cdf": (of_design(lambda s: s.cdf("y", [4, 5], interval="logit")), SHARE, True),
    "quantile": (of_design(lambda s: s.quantile("y", [0.4, 0.6])), ANY, True),
    "variance": (of_design(lambda s: s.variance("y", by="g")), POSITIVE, False),
    "correlation": (of_design(lambda s: s.correlation(["x", "y"], by="g")), (-1, 1), False),
    "gini": (of_design(lambda s: s.gini("income", by="g")), SHARE, True),
    "lorenz": (of_design(lambda s: s.lorenz("income", at=[0.2, 0.8])), SHARE, True),
    "poverty": (of_design(lambda s: s.poverty("income", by="g", share=0.8)), SHARE, True),
    "table's shares": (of_design(lambda s: s.table("g", "yes").shares()), SHARE, True),
    "linear": (of_design(lambda s: s.glm("y ~ x + g")), ANY, True),
    "logistic margins": (of_design(lambda s: s.glm("yes ~ y + g", family="logistic").margins("g")), SHARE, True),
    "prediction": (of_design(lambda s: s.glm("t ~ y", family="gamma").predict({"y": [4, 6]})), POSITIVE, False),
    "ordinal": (of_design(lambda s: s.glm("grade ~ x", family="ordinal")), ANY, True),
    "multinomial": (of_design(lambda s: s.glm("grade ~ x", family="multinomial")), ANY, True),
    "survival": (lambda d: survival.kaplan_meier(d, **LIFE, groups="g").at([1, 10]), SHARE, True),
    "restricted mean": (lambda d: survival.kaplan_meier(d, **LIFE, groups="g").restricted_mean(10), (0, 10), True),
    "incidence": (lambda d: survival.incidence(d, time="t", event="cause").at([1, 10]), SHARE, True),
    "cox": (lambda d: survival.cox(d, "~ y + g", **LIFE), ANY, True),
}
TESTS = {
    "independence": of_design(lambda s: s.table("g", "yes").test()),
    "term": of_design(lambda s: s.glm("y ~ x + g").test("g")),
    "ranks": of_design(lambda s: s.rank_test("y", by="g")),
    "log-rank": lambda d: survival.kaplan_meier(d, **LIFE, groups="g").test(),
}


@functools.cache
def data_of(kind):
    """Each imputation alone, and then all of them."""
    return [KINDS[kind](frame) for frame in COPIES], KINDS[kind](Imputations.from_frames(COPIES))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ANALYSES)
def test_an_estimate(name, kind, tmp_path):
    (analysis, (least, most), is_averaged), (each, together) = ANALYSES[name], data_of(kind)
    singles, pooled = [analysis(data) for data in each], analysis(together)
    first = singles[0]
    assert type(pooled) is type(first) and set(first.to_pandas()) <= set(pooled.to_pandas())
    assert_same_rows(missing.pool([first, first]), first)
    assert_same_rows(missing.pool(singles), pooled)
    assert_same_rows(pickle.loads(pickle.dumps(pooled)), pooled)
    for result in (first, pooled):
        assert (least <= result.lower).all() and (result.upper <= most).all()
        assert (result.lower <= result.estimate + 1e-12).all() and (result.estimate <= result.upper + 1e-12).all()
        assert result.covariance.diagonal() == pytest.approx(result.se**2)

    weights = np.append(np.zeros(len(first) - 2), [1, -1])
    difference = pooled.contrast(weights)
    assert_same_rows(pooled.transform(lambda e: e[-2] - e[-1]), difference, 1e-6)
    if is_averaged:
        assert_same_rows(missing.pool([single.contrast(weights) for single in singles]), difference, 1e-7)
    assert difference.test(null=difference.upper).p_value == pytest.approx(0.05)
    doubled = missing.pool([single.transform(lambda e: 2 * e) for single in singles])
    assert doubled.upper == pytest.approx(2 * pooled.upper)
    pooled.save(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").stat().st_size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", TESTS)
def test_a_test(name, kind):
    each, together = data_of(kind)
    singles, pooled = [TESTS[name](data) for data in each], TESTS[name](together)
    assert 0 < pooled.p_value <= 1
    assert missing.pool([singles[0]] * 2).p_value == pytest.approx(singles[0].p_value)
    assert missing.pool(singles).p_value == pytest.approx(pooled.p_value)


@pytest.mark.parametrize("kind", KINDS)
def test_curves_and_first_tables(kind):
    each, together = data_of(kind)
    curves = missing.pool([survival.kaplan_meier(data, **LIFE) for data in each])
    assert_same_rows(curves.quantile(), survival.kaplan_meier(together, **LIFE).quantile())
    one, every = (survey.as_design(data).describe(["y", "grade"], by="g", test=True) for data in (each[0], together))
    assert one.to_pandas().shape[0] == every.to_pandas().shape[0] and repr(one) != repr(every)
