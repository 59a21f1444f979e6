"""For each estimator, how to fit, and how to get a table from the fit."""

import numpy as np

from surveymiss import survey
from tests.contract.data import design

ESTIMATORS = {
    "design mean": (design, lambda fit: fit.mean("hours worked", by="arm", missing="omit")),
    "design total": (design, lambda fit: fit.total("Größe", missing="omit")),
    "design cdf": (design, lambda fit: fit.cdf("y", [0, 1], by="died")),
    "design quantile": (design, lambda fit: fit.quantile("pay-2020", [0.5], missing="omit")),
    "design proportion": (design, lambda fit: fit.proportion("died", by="arm")),
    "design count": (design, lambda fit: fit.count(by=["arm", "died"])),
    "design ratio": (design, lambda fit: fit.ratio("hours worked", "pay-2020", by="arm", missing="omit")),
    "design variance": (design, lambda fit: fit.variance(["x", "y"], by="arm")),
    "design correlation": (design, lambda fit: fit.correlation(["x", "hours worked"], missing="omit")),
    "design table": (design, lambda fit: fit.table("died", "Größe", by="arm", missing="omit")),
    "design regression": (
        design,
        lambda fit: fit.glm("died ~ `hours worked` + arm", family="logistic", missing="omit"),
    ),
    "design margins": (design, lambda fit: fit.glm("y ~ x * arm").margins("arm")),
    "design ordinal": (design, lambda fit: fit.glm("died ~ x", family="ordinal")),
    "design poverty": (design, lambda fit: fit.poverty("pay-2020", by="arm", missing="omit")),
    "design multinomial": (design, lambda fit: fit.glm("arm ~ x", family="multinomial").margins("x", at=[0, 1])),
    "design gini": (design, lambda fit: fit.gini("pay-2020", by="arm", missing="omit")),
    "design lorenz": (design, lambda fit: fit.lorenz("pay-2020", [0.2, 0.8], missing="omit")),
    "design skewed mean": (design, lambda fit: fit.mean("pay-2020", missing="omit", interval="skewed")),
    "combined": (
        lambda data: survey.combine({"a": design(data), "b": design(data)}),
        lambda fit: fit.mean("hours worked", by=["survey", "arm"], missing="omit"),
    ),
    "design contrast": (design, lambda fit: fit.mean("y", by="arm").contrast([1, -1])),
    "design function": (
        design,
        lambda fit: fit.estimate(lambda d, w: w @ np.array(d["y"], float), columns="y", replicates=9, rng=1),
    ),
    "replicates": (
        lambda data: design(data).to_replicates("bootstrap", replicates=9, rng=1),
        lambda fit: fit.mean("y"),
    ),
    "raked": (lambda data: design(data).rake({"arm": {"$a$": 9, "<b>": 7}}), lambda fit: fit.mean("y")),
}
