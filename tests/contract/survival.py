"""For each estimator, how to fit, and how to get a table from the fit."""

from surveymiss import survival
from tests.contract.data import LIFE, SEEDED

ESTIMATORS = {
    "band": (lambda data: survival.density(data, **LIFE, groups="arm"), lambda fit: fit.band([50, 99], **SEEDED)),
    "Kaplan–Meier": (lambda data: survival.density(data, **LIFE), lambda fit: fit.kaplan_meier([50, 99])),
    "hazard": (
        lambda data: survival.hazard(data, **LIFE, groups="arm", given="x"),
        lambda fit: fit.band([50, 99], of="hazard", simultaneous=True, **SEEDED),
    ),
    "median lifetime": (
        lambda data: survival.density(data, **LIFE, groups="arm", start=20),
        lambda fit: fit.quantile(0.5),
    ),
    "restricted mean": (
        lambda data: survival.density(data, **LIFE, groups="arm"),
        lambda fit: fit.restricted_mean(300, **SEEDED),
    ),
    "imputed density": (
        lambda data: survival.density(data, **LIFE, impute="hot_deck", rng=1),
        lambda fit: fit.check_kaplan_meier(),
    ),
    "Kaplan–Meier table": (
        lambda data: survival.kaplan_meier(data, **LIFE, groups="arm", given="x"),
        lambda fit: fit.at([50, 99]),
    ),
    "incidence": (lambda data: survival.incidence(data, **LIFE, groups="arm"), lambda fit: fit.at([50, 99])),
    "Cox": (lambda data: survival.cox(data, "~ x + arm", **LIFE), lambda fit: fit),
    "adjusted survival": (lambda data: survival.cox(data, "~ x + arm", **LIFE), lambda fit: fit.margins("arm", 99)),
    "informative censoring": (
        lambda data: survival.InformativeCensoring(
            survival.impute(data, **LIFE, given="x", groups="arm", imputations=2, proper=True, rng=1),
            "~ x",
            **LIFE,
            groups="arm",
            until=1e4,
            hazard_ratio=2,
        ),
        lambda model: survival.kaplan_meier(model.impute(2, rng=1), **LIFE).at(99),
    ),
    "study": (
        lambda data: survival.compare_imputations(
            data, **LIFE, availability=0.8, repetitions=5, missing="omit", groups="arm", rng=1
        ),
        lambda fit: fit,
    ),
}
