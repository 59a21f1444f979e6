"""Designs from R."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rbridge._calibrations import distance_of
from rbridge._designs import AnyDesign
from rbridge._frames import from_r
from rbridge._session import call, fields, numbers, session
from surveymiss import DataError, survey
from surveymiss._core.errors import quiet
from surveymiss._core.types import FloatArray
from surveymiss._inference.pooling import pooled


def from_svydesign(obj: Any) -> AnyDesign:
    """A `survey.Design` or `survey.ReplicateDesign` that gives the estimates and variances of R's design.

    The data come as pandas, with the design's own columns added under names that start with a dot. If R has
    dropped whole PSUs from a subset, each comes back as an empty row outside the subset. R's current options
    ``survey.lonely.psu`` and ``survey.ultimate.cluster`` carry over, and so do a replicate design's degrees of
    freedom. ``survey.adjust.domain.lonely`` is refused where it would change a variance.

    Poststratification, raking and calibration come back as such, with any distance and bounds. A design of mitools'
    imputations becomes a design of imputed data, whose estimators pool.

    See Also
    --------
    to_svydesign : The other way.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
    >>> rbridge.from_svydesign(rbridge.to_svydesign(design)).mean("api00").se.round(3)
    array([9.409])
    """
    with session("survey"):
        if len(designs := call("designs", "imputed_designs", design=obj)):
            return pooled([from_svydesign(each) for each in designs])
        parts = fields(call("designs", "describe_design", design=obj))
        data, weights = from_r(parts["variables"], library="pandas"), numbers(parts["weights"])
        size = numbers(parts["population_size"])[0] if "population_size" in parts else None
        if "replicates" in parts:
            return _replicate_design(data.assign(**{".weight": weights}), parts, size)
        steps = [fields(step) for step in parts["adjustments"]]
        sampling = numbers(parts["sampling_weights"])
        data = data.assign(**{".weight": sampling}, **_adjustment_columns(steps, sampling))
        design = _joint_design(data, parts, size) if "delta" in parts else _staged_design(data, parts, size)
        for index, step in enumerate(steps):
            design = _adjust(design, step, index)
    padding = np.zeros(len(design.weights()) - len(weights))
    dropped = (np.append(weights, padding) == 0) & (design.weights() != 0)
    design = design.subset(~dropped) if dropped.any() else design
    if not np.allclose(design.weights()[: len(weights)], weights, rtol=1e-7, atol=0):
        raise DataError(
            "R's weights were trimmed, or calibrated in a way that has no twin here. Convert the design as it "
            "was before that, or convert as.svrepdesign() of it, calibrated in R."
        )
    return design


def _replicate_design(data: pd.DataFrame, parts: dict[str, Any], size: float | None) -> survey.ReplicateDesign:
    declare = partial(
        survey.ReplicateDesign,
        data,
        weights=".weight",
        replicates=numbers(parts["replicates"]),
        kind="other",
        scale=numbers(parts["scale"])[0],
        rscales=numbers(parts["rscales"]),
        center="estimate" if parts["mse"][0] else "mean",
        population_size=size,
    )
    with quiet():
        design, df = declare(), numbers(parts["df"])[0]
        return (
            design
            if design.degrees_of_freedom == df and not parts["is_df_stated"][0]
            else declare(degrees_of_freedom=df)
        )


def _joint_design(data: pd.DataFrame, parts: dict[str, Any], size: float | None) -> survey.Design:
    delta, chances = numbers(parts["delta"]), 1 / data[".weight"].to_numpy()
    if delta.shape != (len(data), len(data)):
        raise DataError("Joint probabilities of clusters cannot be read. Use pps='brewer' in R.")
    joint = np.outer(chances, chances) / (1 - delta)
    np.fill_diagonal(joint, chances)
    return survey.Design(
        data.assign(**{".strata1": numbers(parts["strata"])[:, 0]}),
        weights=".weight",
        strata=".strata1",
        joint_probabilities=joint,
        pps="yates_grundy" if parts["variance"][0] == "YG" else "horvitz_thompson",
        population_size=size,
    )


def _staged_design(data: pd.DataFrame, parts: dict[str, Any], size: float | None) -> survey.Design:
    clusters, sampled, is_brewer = numbers(parts["clusters"]), numbers(parts["sampled"]), parts["brewer"][0]
    stages = range(1, clusters.shape[1] + 1)
    names = {kind: [f".{kind}{stage}" for stage in stages] for kind in ("strata", "clusters", "fpc")}
    structure = {"strata": numbers(parts["strata"])[:, : len(stages)], "clusters": clusters}
    if "population" in parts:
        structure["fpc"] = sampled / numbers(parts["population"]) if is_brewer else numbers(parts["population"])
    frame = pd.DataFrame({name: m[:, s] for kind, m in structure.items() for s, name in enumerate(names[kind])})

    # R's subset deletes rows but remembers how many units were sampled; empty rows stand in for the lost units.
    lost = []
    for depth in range(len(stages)):
        by_stratum = frame.groupby(names["strata"][depth])[names["clusters"][depth]]
        for rows, present in zip(by_stratum.indices.values(), by_stratum.nunique(), strict=True):
            for unit in range(int(sampled[rows[0], depth]) - present):
                beneath = dict.fromkeys(set(names["fpc"][depth + 1 :]) & set(frame), 1.0)
                lost.append(frame.iloc[rows[0]].to_dict() | {names["clusters"][depth]: -1.0 - unit} | beneath)
    rows = len(data)
    data = data.drop(columns=[name for name in frame if name in data]).reindex(range(rows + len(lost)))
    data[".weight"] = data[".weight"].fillna(0.0)
    rule = parts["lonely_psu"][0]
    if parts["adjusts_domains"][0] and rule in ("adjust", "average"):
        raise DataError(
            "R's option survey.adjust.domain.lonely changes the variances of subpopulations, and has no twin here. "
            "Run options(survey.adjust.domain.lonely = FALSE) in R to convert the design without it."
        )
    design = survey.Design(
        pd.concat([data, pd.concat([frame, pd.DataFrame(lost)], ignore_index=True) if lost else frame], axis=1),
        weights=".weight",
        strata=names["strata"],
        clusters=names["clusters"],
        fpc=names["fpc"] if "fpc" in structure else None,
        pps="brewer" if is_brewer and "fpc" in structure else None,
        population_size=size,
        lonely_psu="raise" if rule == "fail" else rule,
    )
    return design.subset(np.arange(len(data)) < rows) if lost else design


def _adjustment_columns(steps: list[dict[str, Any]], weights: FloatArray) -> dict[str, FloatArray]:
    """Each adjustment's variables. Each step also gets `after`, the weights that R reached with it."""
    columns: dict[str, FloatArray] = {}
    for index, step in enumerate(steps):
        if step["kind"][0] == "calibrate":
            # R keeps √w·X, and the new weights over √w.
            root = np.sqrt(weights)
            step["matrix"] = numbers(step["weighted"]) / np.where(root > 0, root, np.inf)[:, None]
            step["after"] = numbers(step["root"]) * root
            used = weights > 0
            step["options"] = distance_of(step["matrix"][used], step["after"][used] / weights[used])
            weights = step["after"]
        else:
            step["matrix"] = numbers(step["cells"])
            step["after"] = weights = numbers(step["weights"])
        columns |= {f".step{index}_{k}": column for k, column in enumerate(step["matrix"].T)}
    return columns


def _adjust(design: survey.Design, step: dict[str, Any], index: int) -> survey.Design:
    names, after = [f".step{index}_{k}" for k in range(step["matrix"].shape[1])], step["after"]
    if step["kind"][0] == "calibrate":
        formula = "~ 0 + " + " + ".join(f"`{name}`" for name in names)
        return design.calibrate(formula, after @ step["matrix"], **step["options"])
    # The margins that R reached, so that its weights come back even if it stopped raking early.
    margins = {name: pd.Series(after).groupby(cells).sum() for name, cells in zip(names, step["matrix"].T, strict=True)}
    return design.rake(dict(margins.items())) if step["kind"][0] == "rake" else design.poststratify(*margins.popitem())
