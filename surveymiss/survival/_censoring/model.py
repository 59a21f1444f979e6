"""The pattern-mixture model of a lifetime, as its user meets it."""

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np

from surveymiss._core.errors import DataError, counted
from surveymiss._core.formulas import variables_of
from surveymiss._core.groups import Groups
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_names, check_choice, check_count
from surveymiss._core.parallel import parallel_map, spawn_seeds
from surveymiss._core.report import Immutable, Report, keys_beside
from surveymiss._core.types import FloatArray, Frame, Names, Seed
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import as_sample
from surveymiss.survival._analysis.cox_model import covariates_of
from surveymiss.survival._analysis.study import Reading
from surveymiss.survival._censoring.dropouts import Dropouts, Futures
from surveymiss.survival._data.status import Coding

Strategy = Literal["mar", "jump_to_reference", "copy_reference"]
HazardRatio = float | Mapping[Any, float] | None


class InformativeCensoring(Immutable):
    """What might have become of dropouts, if their hazard changed when they were lost.

    A Cox model gives each dropout's hazard, which after the censoring is multiplied by a stated ratio, or replaced by
    that of a reference group. `impute` draws a lifetime from it. Give the imputations to `cox`, `kaplan_meier` or any
    other analysis; or give the model to `missing.sensitivity` or `missing.tipping_point`.

    Parameters
    ----------
    data : frame, survey design or Imputations
        Imputations serve where covariates or times had gaps. Each new imputation then continues one of them.
    formula : str
        The covariates of the hazard, as in ``"~ arm + age"``. Include all those of the analysis.
    time, event, event_value, entry, strata
        As in `cox`.
    dropout : str, optional
        A column that is true for the rows that were lost. By default, all that were censored before `until`. A row
        whose event was seen is never imputed.
    until : str, number or duration, optional
        The planned end of follow-up, or a column of them, at which a dropout with no event is censored. By default it
        is the last time in the data. Give `dropout`, `until` or both.
    groups : str or list of str, optional
        The arms. If the formula lacks them, each has its own baseline hazard.
    hazard_ratio : float or mapping, optional
        The multiple of every dropout's later hazard, or of those in some groups, as in ``{"drug": 2}``. 1, the
        default, is independent censoring; 0 means no event, and ``math.inf`` an event at once. Without a
        `reference`, the dropouts of a group that a mapping omits stay censored; give it 1 to impute them too.
    reference : label, optional
        The group whose hazard every dropout takes.
    strategy : {"jump_to_reference", "copy_reference", "mar"}, optional
        By default the first if there is a `reference`, and otherwise the last, which keeps each group's own hazard.
        The first two are one in a Cox model, where having survived says nothing about the later hazard.

    Attributes
    ----------
    assumption : str
        What is assumed about the dropouts, in words.

    See Also
    --------
    surveymiss.missing.tipping_point : The ratio at which a conclusion changes.
    impute : For times that are missing altogether.

    References
    ----------
    Jackson, White, Seaman, Evans, Baisley and Carpenter (2014), Relaxing the independent censoring assumption in the
    Cox proportional hazards model using multiple imputation, Statistics in Medicine 33, 4681–4694.

    Examples
    --------
    >>> from surveymiss import survival
    >>> data = {"days": [1, 2, 3, 4, 6, 9, 9], "died": [0, 1, 1, 0, 1, 0, 0]}
    >>> model = survival.InformativeCensoring(data, "~ 1", time="days", event="died", until=9, hazard_ratio=0)
    >>> model.impute(2, rng=1)[0]["days"].tolist()
    [9, 2, 3, 9, 6, 9, 9]
    """

    _DEPARTURE: ClassVar[str] = "hazard_ratio"

    def __init__(
        self,
        data: Frame,
        formula: str,
        *,
        time: str,
        event: str,
        event_value: Any = None,
        dropout: str | None = None,
        until: Any = None,
        groups: Names | None = None,
        strata: Names | None = None,
        entry: str | None = None,
        hazard_ratio: HazardRatio = None,
        reference: Any = None,
        strategy: Strategy | None = None,
    ) -> None:
        if dropout is None and until is None:
            raise DataError("Say who dropped out: with a column in dropout=, or with the planned end in until=.")
        arms, variables = as_names(groups, "groups"), variables_of(covariates_of(formula, time, event))
        layers = tuple(dict.fromkeys([*as_names(strata, "strata"), *(arm for arm in arms if arm not in variables)]))
        reading = Reading(time, event, event_value, Coding(), None, entry, None, None, "auto", "raise", "design")
        self._earlier = data if isinstance(data, Imputations) else None
        samples = [as_sample(data)] if self._earlier is None else self._earlier._samples()
        self._copies = for_each_copy(
            lambda each: Dropouts(each, formula, reading, layers, arms, dropout, until), samples
        )
        others = [name for name in (entry, dropout, until) if isinstance(name, str)]
        self._predictors, self._reference = frozenset([time, event, *variables, *layers, *others]), reference
        self._assume(hazard_ratio=hazard_ratio, strategy=strategy)

    def _assume(self, *, hazard_ratio: HazardRatio, strategy: Strategy | None) -> None:
        self._departures: dict[str, Any] = {"hazard_ratio": hazard_ratio, "strategy": strategy}
        groups = self._copies[0].groups
        if strategy is not None:
            check_choice("strategy", strategy, Strategy)
            if strategy != "mar" and self._reference is None:
                raise DataError(f"strategy={strategy!r} needs the group to refer to, as in reference='placebo'.")
        if any(each.groups.labels() != groups.labels() for each in self._copies):
            raise DataError("The imputations do not all have the same groups. Merge the rare ones.")
        reference = None if self._reference is None else groups.index(self._reference)
        reference = None if strategy == "mar" else reference
        self._ratios = self._read_ratios(hazard_ratio)
        self._futures = [each.futures(self._ratios, reference) for each in self._copies]
        self.assumption = _in_words(groups, self._ratios, reference)

    def _read_ratios(self, given: HazardRatio) -> FloatArray:
        """One for each group; NaN where its dropouts stay censored."""
        groups = self._copies[0].groups
        ratios = np.full(groups.count, np.nan if self._reference is None else 1.0)
        if isinstance(given, Mapping) and not given:
            raise DataError("hazard_ratio= names no group. Give a number, or a mapping such as {'drug': 2}.")
        for label, ratio in given.items() if isinstance(given, Mapping) else [(None, 1 if given is None else given)]:
            if not (isinstance(ratio, numbers.Real) and float(ratio) >= 0):
                raise DataError(
                    f"hazard_ratio= takes a number from 0 to infinity, or one for each of some groups, not {ratio!r}. "
                    "It is a ratio, not its logarithm. To try several, use missing.sensitivity."
                )
            ratios[groups.index(label) if isinstance(given, Mapping) else slice(None)] = ratio
        return ratios

    def _with(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update({name: vars(self)[name] for name in ("_earlier", "_copies", "_predictors", "_reference")})
        changed._assume(**self._departures | changes)
        return changed

    def impute(
        self, imputations: int = 20, *, rng: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> Imputations:
        """Proper imputations of the dropouts' times and events. The model is refitted to a resample for each.

        Parameters
        ----------
        imputations : int
            How many completed frames to make.
        rng : seed, optional
            One seed gives the same random numbers under every assumption.
        n_jobs, progress
            The number of workers, and whether to show a progress bar.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 2, 3, 4, 6, 9, 9], "died": [0, 1, 1, 0, 1, 0, 0]}
        >>> len(survival.InformativeCensoring(data, "~ 1", time="days", event="died", until=9).impute(5, rng=1))
        5
        """
        count, earlier, sample = check_count("imputations", imputations), self._earlier, self._copies[0].sample
        check_limit("Rows × imputations", len(sample.table) * count, CELLS_IN_MEMORY, "Ask for fewer imputations.")
        if earlier is not None and count > len(earlier):
            raise DataError(f"The data are {counted(len(earlier), 'imputation')}, so ask for no more than that.")
        draw, tasks = partial(_draw, self._copies, self._futures), list(enumerate(spawn_seeds(rng, count)))
        completed = parallel_map(draw, tasks, n_jobs=n_jobs, progress=progress, description="Imputing")
        method = self.assumption.rstrip(".")
        if earlier is None:
            return Imputations(
                sample.table, completed, method=method, proper=True, sample=sample, predictors=self._predictors
            )
        return Imputations(
            earlier._table,
            [{**before, **after} for before, after in zip(earlier._completed, completed, strict=False)],
            method=f"{earlier.method.rstrip('.')}. {method}",
            proper=earlier.proper,
            sample=earlier._sample,
            predictors=self._predictors if earlier._predictors is None else self._predictors & {*earlier._predictors},
            within=earlier._within,
            typed=earlier._typed,
            suits_cox=earlier._suits_cox,
        )

    def __repr__(self) -> str:
        first = self._copies[0]
        groups, cohort = first.groups, first.model.study.cohort
        members = {
            "rows": groups.codes >= 0,
            "events": (groups.codes >= 0) & (cohort.died == 1),
            "dropouts": first.rows,
        }
        counts = {name: np.bincount(groups.codes[rows], minlength=groups.count) for name, rows in members.items()}
        columns = keys_beside(groups.keys, counts | {"hazard_ratio": self._ratios})
        remarks = [self.assumption, "The data cannot test that."]
        return repr(Report(f"Informative censoring of {cohort.time_label}", columns, remarks))


def _in_words(groups: Groups, ratios: FloatArray, reference: int | None) -> str:
    whose = "their own group's" if groups.keys else "that of like rows who stayed"
    whose = whose if reference is None else f"that of {groups.label(reference)}"
    if (ratios == ratios[0]).all():
        multiples = [f"{ratios[0]:g}"] * bool(ratios[0] != 1)
    else:
        multiples = [f"{ratio:g} where {groups.label(group)}" for group, ratio in enumerate(ratios) if ratio >= 0]
    words = f"After dropouts are censored, their hazard is {whose}" + f", times {' and '.join(multiples)}" * bool(
        multiples
    )
    left = " or ".join(groups.label(int(group)) for group in np.flatnonzero(np.isnan(ratios)))
    return words + f"; where {left} they stay censored" * bool(left) + "."


def _draw(copies: list[Dropouts], futures: list[Futures], task: tuple[int, np.random.SeedSequence]) -> dict[str, Any]:
    index = task[0] % len(copies)
    return copies[index].draw(futures[index], np.random.default_rng(task[1]))
