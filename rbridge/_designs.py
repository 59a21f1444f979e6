"""Designs to R: the calls that made a design, written again in a script."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._adjustments import ADJUSTMENTS, DesignState
from rbridge._conventions import OURS, Convention, Rules
from rbridge._frames import to_r
from rbridge._script import Columns, Script
from rbridge._session import call, session
from surveymiss import DataError, survey
from surveymiss._core.errors import warn
from surveymiss._core.frames import Table

AnyDesign = survey.Design | survey.ReplicateDesign


_REPLICATE_TYPES = {"jk1": "JK1", "jkn": "JKn", "brr": "BRR", "fay": "Fay"}


def to_svydesign(design: AnyDesign) -> Any:
    """The design as an object of R's survey package, with any subset and calibration redone there.

    A design of imputed data becomes an ``svyimputationList``, for ``with`` and mitools' ``MIcombine``. R keeps the rule
    for lonely PSUs in a global option, which this does not set. It warns if one is needed.

    See Also
    --------
    from_svydesign : The other way.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
    >>> rbridge.to_svydesign(design).rclass[0]
    'survey.design2'
    """
    if not isinstance(design, AnyDesign):
        raise DataError(f"to_svydesign takes a survey.Design or ReplicateDesign, not {type(design).__name__}.")
    copies = copies_of(design)
    rule = lonely_rule(copies[0] if copies else design)
    if rule != "raise" and isinstance(design, survey.Design):
        warn(f'For the same variances, run options(survey.lonely.psu = "{rule}") in R.')
    with session("survey") as robjects:
        built = [build(each, to_r(each.data)) for each in copies or [design]]
        return call("designs", "imputed_design", designs=robjects.baseenv["list"](*built)) if copies else built[0]


def copies_of(design: Any) -> Sequence[Any]:
    """The design of each imputation; none if the data are not imputed."""
    return getattr(design, "_copies", ())


def lonely_rule(design: AnyDesign) -> str:
    return str(design.recipe[0][1].get("lonely_psu", "raise"))


def known_population(design: AnyDesign) -> float | None:
    """The population's size, unless a subset has made it unknown."""
    is_whole = all(step["mask"].all() for name, step in design.recipe if name == "subset")
    size: float | None = design.recipe[0][1]["population_size"]
    return size if is_whole else None


def build(design: AnyDesign, variables: Any = None) -> Any:
    """R's design, with our variances, and the R frame `variables`. With none, `.row` numbers the rows."""
    script = design_script(design, Columns(Table(design.data)), OURS)
    if script.has_only_estimates:
        warn("R gets these weights, but its SEs will leave out how they were made. Use to_replicates before adjusting.")
    if (
        isinstance(design, survey.ReplicateDesign)
        and script.numbers("survey::degf(design)")[0] != design.degrees_of_freedom
    ):
        script.run(f"design$degf <- {_code.literal(design.degrees_of_freedom)}")
    with session("survey"):
        return call(
            "designs",
            "finish",
            design=script.value("design"),
            variables=variables,
            lonely_psu=lonely_rule(design),
            population_size=known_population(design),
        )


def design_script(design: AnyDesign, columns: Columns, rules: Rules) -> Script:
    """A script that ends with `design`."""
    script, ((constructor, arguments), *steps) = Script(columns, rules), design.recipe
    names = [name for name, _ in steps]
    is_replicated = isinstance(design, survey.ReplicateDesign)
    # Under a finite population correction, the adjustment for nonresponse adds replicates of its own.
    has_more_replicates = "adjust_nonresponse" in names and is_replicated and arguments.get("fpc")
    if has_more_replicates or constructor not in ("Design", "ReplicateDesign") or not set(names) <= set(ADJUSTMENTS):
        _declare_final_weights(script, design)
        return script
    if constructor == "Design":
        _declare(script, **{name: value for name, value in arguments.items() if name != "population_size"})
    else:
        _declare_replicates(script, arguments)
    state = DesignState(is_replicated=constructor != "Design")
    for name, step in steps:
        ADJUSTMENTS[name](script, state, step)
    if (stated := arguments.get("degrees_of_freedom")) is not None:
        script.run(f'design$degf <- structure({_code.literal(stated)}, "set-by-user" = TRUE)')
        if script.follows(Convention.STATED_DF):
            script.run(f"degf <- function(design) {_code.literal(stated)}")
    return script


def _declare(
    script: Script,
    *,
    weights: str | None,
    probabilities: Sequence[str],
    strata: Sequence[str],
    clusters: Sequence[str],
    fpc: Sequence[str],
    joint_probabilities: Any,
    pps: str | None,
    lonely_psu: str,
) -> None:
    if lonely_psu != "raise":
        script.run(f"options(survey.lonely.psu = {_code.literal(lonely_psu)})")
    ids, layers = [script.column(name) for name in clusters], [script.column(name) for name in strata]
    options: dict[str, str | None] = {"strata": _code.formula(layers) if layers else None}
    options["nest"] = "TRUE" if ids and layers else None
    if pps == "brewer" and ids and script.follows(Convention.CLUSTER_ORDER):
        ids, options["nest"] = _in_order_of_appearance(script, strata, clusters), None
    if probabilities:
        options["probs"] = _code.formula(map(script.numeric, probabilities))
    elif weights:
        options["weights"] = _code.formula([script.numeric(weights)])
    elif not fpc:
        chances = np.ones(script.rows) if joint_probabilities is None else joint_probabilities.diagonal().copy()
        options["probs"] = _code.formula([script.new_column("chance", chances)])
    if fpc:
        options["fpc"] = _code.formula(_corrections(script, fpc, max(len(ids), 1)))
    if joint_probabilities is not None:
        # By default ppsmat drops small terms of the variance.
        options["pps"] = f"ppsmat({script.give('joint', joint_probabilities)}, tolerance = 0)"
        options["variance"] = '"YG"' if pps == "yates_grundy" else '"HT"'
    elif pps:
        options["pps"] = '"brewer"'
    script.run(f"design <- {_code.call('svydesign', _code.formula(ids), **options, data='data')}")


def _in_order_of_appearance(script: Script, strata: Sequence[str], clusters: Sequence[str]) -> list[str]:
    """survey sorts clusters by their labels in one place, and takes them as they come in another."""
    table, symbols = script.columns.table, []
    for stage in range(1, len(clusters) + 1):
        names = list(dict.fromkeys([*strata[:stage], *clusters[:stage]]))
        order = table.to_pandas(names).groupby(names, sort=False, observed=True).ngroup().to_numpy()
        symbols.append(script.new_column("unit", order + 10.0 ** len(str(len(table)))))
    return symbols


def _corrections(script: Script, fpc: Sequence[str], stages: int) -> list[str]:
    """survey wants a value at every stage, and refuses a census that is given as fractions."""
    sizes = np.column_stack([script.columns.table.numbers(name) for name in fpc])
    terms = [script.numeric(name) for name in fpc]
    if (sizes == 1).all():
        terms = [f"I({term} - 1e-15)" for term in terms]
    none = np.full(script.rows, np.inf if (sizes > 1).any() else 0.0)
    return terms + [script.new_column("no_correction", none) for _ in range(stages - len(fpc))]


def _declare_replicates(script: Script, given: dict[str, Any]) -> None:
    replicates, kind = given["replicates"](), given["kind"]
    count, scale, rscales = replicates.shape[1], given["scale"], given["rscales"]
    if scale is None and kind in ("jk1", "other"):
        scale = 1 - 1 / count if kind == "jk1" else 1
    if rscales is not None or kind == "other":
        rscales = script.give("rscales", np.resize(1.0 if rscales is None else rscales, count))
    declared = _code.call(
        "svrepdesign",
        data="data",
        weights=_code.formula([script.numeric(given["weights"])]),
        repweights=script.give("replicates", replicates),
        type=_code.literal(_REPLICATE_TYPES.get(kind, kind.replace("_", "-"))),
        rho=None if given["rho"] is None else _code.literal(given["rho"]),
        scale=None if scale is None else _code.literal(scale),
        rscales=rscales,
        mse=_code.literal(given["center"] == "estimate"),
        combined_weights=_code.literal(given["combined"]),
    )
    script.run(f"design <- {declared}")


def _declare_final_weights(script: Script, design: AnyDesign) -> None:
    script.from_python.append("the final weights, since R has no twin of their adjustment")
    weights = script.new_column("weight", design.weights())
    if not isinstance(design, survey.ReplicateDesign):
        script.run(f"design <- svydesign(~1, weights = ~{weights}, data = data)")
        script.keep_only_estimates("R's linearization would leave out how these weights were made (replicates do not)")
    else:
        center = design._replication.center
        options = {"repweights": script.give("replicates", design.replicate_weights()), "type": '"other"', "scale": "1"}
        options |= {
            "rscales": script.give("rscales", design.replicate_scales),
            "mse": _code.literal(center == "estimate"),
        }
        script.run(f"design <- {_code.call('svrepdesign', data='data', weights=f'~{weights}', **options)}")
        if script.follows(Convention.CALIBRATED_DF):
            script.run(
                f"degf <- function(design) min(survey::degf(design), {_code.literal(design.degrees_of_freedom)})"
            )
    script.run(f"design <- subset(design, {weights} != 0)")
