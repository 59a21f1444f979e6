"""A design's subsets, replicates and calibrations, as lines of its script."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._model_formula import ModelFormula
from rbridge._script import Script, r_factor
from rbridge._session import call, session
from surveymiss import DataError
from surveymiss._core.columns import Factor
from surveymiss._core.errors import listed
from surveymiss._core.formulas import split_formula
from surveymiss._core.types import BoolArray

Step = Mapping[str, Any]

_WEIGHTS = 'weights(design, "sampling")'


@dataclass
class DesignState:
    is_replicated: bool
    is_calibrated: bool = False


def has_zero_weights(script: Script) -> bool:
    return bool(script.numbers(f"any({_WEIGHTS} == 0)")[0])


def keep_weighted_rows(script: Script) -> None:
    script.run(f".weighted <- {_WEIGHTS} != 0", "design <- subset(design, .weighted)")


def _before_calibration(script: Script, state: DesignState) -> None:
    if state.is_replicated and not state.is_calibrated and script.follows(Convention.CALIBRATED_DF):
        used = f"rownames(design$variables)[{_WEIGHTS} != 0]"
        script.run(
            "uncalibrated <- design",
            f"degf <- function(design) survey::degf(uncalibrated[rownames(uncalibrated$variables) %in% {used}, ])",
        )
    state.is_calibrated = True
    if not state.is_replicated and has_zero_weights(script) and script.follows(Convention.ZERO_WEIGHTS):
        keep_weighted_rows(script)


def _subset(script: Script, state: DesignState, step: Step) -> None:
    script.run(f"design <- subset(design, {script.new_column('subset', step['mask'])})")


def _to_replicates(script: Script, state: DesignState, step: Step) -> None:
    state.is_replicated, mse = True, _code.literal(step["center"] == "estimate")
    is_ordinary = "!isTRUE(design$pps) && min(design$fpc$sampsize[, 1]) > 1"
    if step["kind"] == "jackknife" and script.numbers(is_ordinary)[0]:
        script.run(f"design <- suppressWarnings(as.svrepdesign(design, mse = {mse}, compress = FALSE))")
        if script.numbers("any(design$selfrep)")[0] and script.follows(Convention.CERTAINTY_UNITS):
            script.run("design$selfrep <- NULL")
        return
    # A bootstrap is random, and a Hadamard matrix is not unique.
    script.from_python.append(f"the factors of the replicates ({step['kind']})")
    factors = step["factors"]() if callable(step["factors"]) else step["factors"]
    replicates = f"{script.give('factors', factors)}[{script.give('units', step['units'] + 1)}, , drop = FALSE]"
    script.run(
        f"design <- svrepdesign(data = design$variables, weights = weights(design), repweights = {replicates},",
        f'  type = "other", scale = 1, rscales = {script.give("rscales", step["scales"])}, mse = {mse}, '
        "combined.weights = FALSE)",
    )


def _margin(script: Script, names: Sequence[str], totals: Mapping[tuple[Any, ...], float]) -> tuple[str, str]:
    """A margin's formula, and the symbol of its table of totals."""
    table, position = script.columns.table, {levels: index for index, levels in enumerate(totals)}
    cells = np.array([position.get(row, -1) for row in zip(*(table.column(n).tolist() for n in names), strict=True)])
    counts = np.array(list(totals.values()), dtype=float)
    known, first_rows = np.unique(cells, return_index=True)
    if len(names) > 1 or not np.array_equal(known, np.arange(len(totals))):
        # A row in no cell has no weight. In the first cell it changes nothing.
        known = known[known >= 0]
        codes = np.searchsorted(known, cells)
        symbol = script.new_column("cell", r_factor(Factor(codes, known + 1)))
        columns, first_rows, counts = (
            {symbol: script.data[symbol]},
            np.unique(codes, return_index=True)[1],
            counts[known],
        )
    else:
        columns = {script.column(names[0]): script.columns.vector(names[0])}
    with session():
        frame = call("scripts", "rows_beside", columns=columns, rows=first_rows + 1, others={"Freq": counts})
    return _code.formula(columns), script.give("totals", frame)


def _poststratify(script: Script, state: DesignState, step: Step) -> None:
    _before_calibration(script, state)
    formula, totals = _margin(script, step["by"], step["totals"])
    script.run(f"design <- postStratify(design, {formula}, {totals})")


def _rake(script: Script, state: DesignState, step: Step) -> None:
    _before_calibration(script, state)
    formulas, totals = zip(*(_margin(script, *margin) for margin in step["margins"].items()), strict=True)
    margins = _code.call("list", *formulas), _code.call("list", *totals)
    if step.get("bounds") is not None:
        script.use("bounded_raking")
        script.run(f"design <- {_code.call('bounded_raking', 'design', *margins, _code.vector(step['bounds']))}")
        return
    raked = _code.call("rake", "design", *margins, control="list(maxit = 2000, epsilon = 1e-14)")
    if state.is_replicated:
        script.run("# rake stops when the full sample has converged, and the replicates may need more sweeps.")
    script.run("for (again in 1:30) " * state.is_replicated + f"design <- {raked}")


def _weighted(script: Script) -> BoolArray:
    """The rows of the data that have a weight in R's design."""
    used = np.zeros(script.rows, dtype=bool)
    used[script.numbers(f"as.integer(rownames(design$variables))[{_WEIGHTS} != 0]").astype(int) - 1] = True
    return used


def _adjust_nonresponse(script: Script, state: DesignState, step: Step) -> None:
    _before_calibration(script, state)
    responded = f"design$variables${script.new_column('responded', step['mask'])}"
    if step["formula"] is None:
        classes = f"addNA(interaction(design$variables[{_code.vector(map(script.column, step['classes']))}]))"
        chances = _code.call("in_classes", responded, classes)
    else:
        model = ModelFormula(script, split_formula(step["formula"])[1], _weighted(script), in_our_coding=True)
        chances = _code.call("by_logistic", responded, f"~{model.text}", "design$variables")
    script.use("nonresponse")
    script.formulas.append("the adjustment for nonresponse")
    script.run(f"design <- {_code.call('of_respondents', 'design', responded, chances)}")
    if not state.is_replicated:
        script.keep_only_estimates("R's linearization leaves out an adjustment for nonresponse (its replicates do not)")


def _calibrate(script: Script, state: DesignState, step: Step) -> None:
    _before_calibration(script, state)
    # The totals were given for our terms.
    model = ModelFormula(script, split_formula(step["formula"])[1], _weighted(script), in_our_coding=True)
    script.run(f"variables <- ~{model.text}")
    columns = "model.matrix(variables, design$variables)"
    terms = f'c("", labels(terms(variables)))[attr({columns}, "assign") + 1]'
    names = model.spelled(list(script.value(f"colnames({columns})")), list(script.value(terms)))
    if set(names) != set(step["totals"]):
        raise DataError(f"R makes the terms {listed(names, 20)} of the calibration formula, which are not ours.")
    options = {"compress": "FALSE" if state.is_replicated else None}
    if step["distance"] != "linear" or np.isfinite(step["bounds"]).any():
        options |= {"calfun": _code.literal(step["distance"]), "bounds": _code.vector(step["bounds"])}
        options |= {"epsilon": "1e-12", "maxit": "500"}
    totals = script.give("totals", [step["totals"][name] for name in names])
    script.run(f"design <- {_code.call('calibrate', 'design', 'variables', totals, **options)}")
    # A total that has been met has no variance.
    is_left_out = f'inherits(design, "pps") && any(cv(svytotal({columns}, design)) > 1e-7, na.rm = TRUE)'
    if script.numbers(is_left_out)[0]:
        version = script.value('format(utils::packageVersion("survey"))')[0]
        script.remarks.append(f"With joint probabilities, survey {version} leaves calibration out of the variance.")


def _trim(script: Script, state: DesignState, step: Step) -> None:
    lower, upper = _code.literal(step["lower"]), _code.literal(step["upper"])
    if (state.is_replicated and script.follows(Convention.TRIMMED_REPLICATES)) or (
        has_zero_weights(script) and script.follows(Convention.ZERO_WEIGHTS)
    ):
        script.use("trim")
        script.run(f"design <- trim_by_factors(design, {lower}, {upper})")
    else:
        strict = None if state.is_replicated else "TRUE"
        script.run(f"design <- {_code.call('trimWeights', 'design', lower=lower, upper=upper, strict=strict)}")


def _standardize(script: Script, state: DesignState, step: Step) -> None:
    _before_calibration(script, state)
    if (step["levels"] >= 0).all() and len(step["within"]) < 2:
        by, over = [script.column(step["column"])], [script.column(name) for name in step["within"]]
    else:
        # A row without weight, which a calibrated design keeps, has no level. In the first cell it changes nothing.
        by, over = ([script.new_column(name, np.maximum(step[name], 0))] for name in ("levels", "groups"))
    # With no groups, survey 4.1 does not find its own constant.
    over = over or [script.new_column("everyone", np.ones(script.rows))]
    formulas = _code.formula(by), _code.formula(over)
    script.run(f"design <- {_code.call('svystandardize', 'design', *formulas, _code.vector(step['shares']))}")


ADJUSTMENTS: dict[str, Callable[[Script, DesignState, Step], None]] = {
    "subset": _subset,
    "to_replicates": _to_replicates,
    "poststratify": _poststratify,
    "rake": _rake,
    "calibrate": _calibrate,
    "adjust_nonresponse": _adjust_nonresponse,
    "trim": _trim,
    "standardize": _standardize,
}
