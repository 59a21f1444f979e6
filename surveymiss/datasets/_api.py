"""California's Academic Performance Index."""

from importlib import resources
from typing import Literal

import pandas as pd

from surveymiss._core.options import check_choice

Part = Literal["population", "stratified", "cluster", "two_stage"]


def api(part: Part = "population") -> pd.DataFrame:
    """California's schools of at least 100 pupils in 2000: the whole population, or a real sample of it.

    The figures are the California Department of Education's. The samples are from UCLA Academic Technology
    Services. Both are taken from the ``api`` data of Thomas Lumley's R package survey, version 4.1-1, with
    some of the columns, and underscores for the dots in their names.

    Parameters
    ----------
    part : {"population", "stratified", "cluster", "two_stage"}
        R's ``apipop`` (6,194 schools); ``apistrat`` (200, by ``stype``); ``apiclus1`` (183, all those of
        15 districts); or ``apiclus2`` (126, up to five from each of 40 districts).

    Returns
    -------
    pandas.DataFrame
        ``snum``, ``dnum`` and ``cnum`` number the school, district and county. ``stype`` is E, M or H for
        an elementary, middle or high school. ``api00`` and ``api99`` are the index in 2000 and 1999.
        ``sch_wide`` says whether the school met its growth target, and ``awards`` whether it was eligible
        for awards. ``meals``, ``ell`` and ``mobility`` are the percentages of pupils who have subsidised
        meals, are learning English and are new to the school; ``full`` is that of fully qualified teachers.
        ``avg_ed`` is the parents' average education, and ``enroll`` the number of pupils. The samples add
        the weight ``pw`` and the population sizes ``fpc`` (or ``fpc1`` and ``fpc2``). The cluster sample's
        weights are as published, although its design implies 757/15.

    Examples
    --------
    >>> from surveymiss import datasets
    >>> len(datasets.api()), len(datasets.api("stratified"))
    (6194, 200)
    """
    check_choice("part", part, Part)
    with resources.files("surveymiss.datasets").joinpath(f"api_{part}.csv").open("rb") as file:
        return pd.read_csv(file)
