"""A simulation study, as an estimator of the contract."""

from functools import partial

from surveymiss import missing, survey


def study(data):
    return missing.compare_imputations(
        data,
        n=60,
        delete=partial(missing.ampute, columns="y", share=0.3, mechanism="mar", given="x"),
        methods={"$a$": "complete_cases"},
        analysis=lambda frame: survey.Design(frame, weights="w").mean("y", by="arm"),
        repetitions=2,
        rng=1,
    )


ESTIMATORS = {"simulation study": (study, lambda fit: fit)}
