"""Missing times drawn given the status, the covariates and the entry, from a Cox model of each way to leave.

The density of a time with status k is k's hazard then, times the chance of having left in no way before. An event's
hazard runs on the clock of the time. With delayed entry the others run from the entry, as a study's follow-up does.
"""

from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models.cox import Cox
from surveymiss._models.risk_sets import RiskSets
from surveymiss._models.solver import minimise
from surveymiss.survival._data.lifetimes import Lifetimes
from surveymiss.survival._data.ordering import ranked
from surveymiss.survival._data.records import GroupRecords
from surveymiss.survival._data.status import UNKNOWN_STATUS
from surveymiss.survival._data.status_model import StatusModel

# Each row's time is chosen among this many candidates, which are evenly spread over its status's own distribution.
_CANDIDATES = 64
# A normal prior with this SD, on the coefficients of standardised covariates, keeps them finite under separation.
_PRIOR_SD = 5.0
_BLOCK_ROWS = 8192
# A hazard that no risk survives, and yet finite, so that differences of hazards are defined.
_CERTAIN = 1e100
# Times that differ by less than this share differ by rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Exit:
    """One way to leave. `cumulative` is its hazard before and then after each of `times`; `risks` are the rows'."""

    times: FloatArray
    cumulative: FloatArray
    risks: FloatArray
    # Each row's origin of this clock.
    origins: FloatArray

    def hazard_by(self, rows: IntArray, time: FloatArray, *, inclusive: bool) -> FloatArray:
        """For some rows × times, the baseline hazard that has built up."""
        slack = (_ROUNDING if inclusive else -_ROUNDING) * time
        passed = np.searchsorted(self.times, time - self.origins[rows, None] + slack, "right" if inclusive else "left")
        return np.asarray(self.cumulative[passed])


def complete_given(
    part: Lifetimes, is_event: BoolArray, weights: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, IntArray, FloatArray | None]:
    """Each row's time, status and entry. `part.status` has the levels, of which `is_event` marks the events."""
    weights, timed = weights / weights.mean(), part.timed
    time, status = part.time.copy(), part.codes.copy()
    if part.unclassified.any():
        covariates = None if part.covariates is None else part.covariates[timed]
        model = StatusModel(time[timed], status[timed], covariates)
        status[part.unclassified] = model.levels[_choices(model.fit(weights[timed]).chances, rng)]
    if timed.all():
        return time, status, part.entry
    entry = None if part.entry is None else _with_entries(part.entry, status, weights, rng)
    completed = replace(part, status=status, entry=entry)
    exits = _fit_exits(completed, is_event, weights)
    begins = np.zeros(len(part)) if entry is None else entry
    longest = float((time - begins)[timed].max())
    recipients = np.flatnonzero(~timed)
    for rows in np.array_split(recipients, -(-len(recipients) // _BLOCK_ROWS)):
        time[rows], status[rows] = _draw(exits, rows, status[rows], begins[rows], longest, entry is not None, rng)
    # No donor left in this way while these rows could be at risk, so they borrow a length of follow-up.
    for level in np.unique(status[np.isnan(time)]):
        rows, donors = np.isnan(time) & (status == level), np.flatnonzero(timed & (status == level))
        lengths = rng.choice((time - begins)[donors], rows.sum(), p=weights[donors] / weights[donors].sum())
        time[rows] = begins[rows] + lengths
    return time, status, entry


def _with_entries(entry: FloatArray, status: IntArray, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A row that lacks its entry too takes that of a donor with its status."""
    filled, is_missing = entry.copy(), np.isnan(entry)
    for level in np.unique(status[is_missing]):
        rows, deck = is_missing & (status == level), weights * (~is_missing & ((status == level) | (level < 0)))
        filled[rows] = rng.choice(entry, rows.sum(), p=deck / deck.sum())
    return filled


def _fit_exits(part: Lifetimes, is_event: BoolArray, weights: FloatArray) -> dict[int, _Exit]:
    """The models, in the order in which they take a row at a tied time: events first."""
    records = GroupRecords(part, "mar")
    inflated, rows = records.weighting(weights).values, records.rows
    covariates = np.zeros((len(part), 0)) if part.covariates is None else part.covariates
    levels = sorted(np.unique(records.status).tolist(), key=lambda level: not is_event[level])
    exits, is_earlier = {}, np.zeros(len(rows), dtype=bool)
    for level in levels:
        matrix, origins, entry = covariates, np.zeros(len(part)), None if part.entry is None else part.entry[rows]
        if part.entry is not None and not is_event[level]:
            matrix = np.column_stack([covariates, (part.entry - part.entry.mean()) / (part.entry.std() or 1)])
            origins, entry = part.entry, np.zeros(len(rows))
        time = ranked(part.time[rows] - origins[rows], None)[0]
        time = np.where(is_earlier, np.nextafter(time, -np.inf), time)
        exits[level] = _fit_exit(time, records.status == level, entry, inflated, matrix, rows, origins)
        is_earlier |= records.status == level
    return exits


def _fit_exit(
    time: FloatArray,
    leaves: BoolArray,
    entry: FloatArray | None,
    weights: FloatArray,
    matrix: FloatArray,
    rows: IntArray,
    origins: FloatArray,
) -> _Exit:
    """The first four are of the records, whose `rows` of `matrix` and `origins` those are."""
    # When a study ends, all who are left leave whatever their covariates, which no proportional hazard can say.
    is_last = time == time.max()
    closes = bool(leaves[is_last].all())
    sets = RiskSets.of(time, leaves & ~(is_last & closes), entry=entry)
    model = Cox(sets, matrix[rows])
    point = _ridge_fit(model, weights)
    found = model.at(weights, point)
    times, jumps = np.append(sets.times, [time.max()] * closes), np.append(found.hazard, [_CERTAIN] * closes)
    risks = np.exp(np.clip(matrix @ point - found.shift, -200, 200))
    return _Exit(times, np.append(0, np.cumsum(jumps)), risks, origins)


def _ridge_fit(model: Cox, weights: FloatArray) -> FloatArray:
    width = model.matrix.shape[1]
    if not (width and len(model.sets)):
        return np.zeros(width)

    def objective(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        loss, gradient, curvature = model.objective(weights, point)
        pull = point / _PRIOR_SD**2
        return loss + float(point @ pull) / 2, gradient + pull, curvature + np.eye(width) / _PRIOR_SD**2

    return minimise(objective, np.zeros(width), len(weights)).point


def _draw(
    exits: dict[int, _Exit],
    rows: IntArray,
    status: IntArray,
    begins: FloatArray,
    longest: float,
    is_delayed: bool,
    rng: np.random.Generator,
) -> tuple[FloatArray, IntArray]:
    """Some rows' times, or NaN where none is possible; and their statuses, drawn too where they are unknown."""
    levels = np.array(list(exits))
    spread = (np.arange(_CANDIDATES) + 1 - rng.random((len(rows), 1))) / _CANDIDATES
    at_entry = [each.hazard_by(rows, begins[:, None], inclusive=is_delayed) for each in exits.values()]
    shape = len(rows), len(levels), _CANDIDATES
    candidates, log_weights = np.full(shape, np.nan), np.full(shape, -np.inf)
    for place, own in enumerate(exits.values()):
        mine = np.flatnonzero((status == levels[place]) | (status == UNKNOWN_STATUS))
        if not len(own.times):
            continue
        risks, first = own.risks[rows[mine], None], at_entry[place][mine]
        last = own.hazard_by(rows[mine], begins[mine, None] + longest, inclusive=True)
        chance = -np.expm1(-risks * (last - first))
        with np.errstate(divide="ignore"):
            hazards = np.clip(first - np.log1p(-spread[mine] * chance) / risks, np.nextafter(first, np.inf), last)
            logs = np.log(chance) + np.zeros(_CANDIDATES)
        times = own.origins[rows[mine], None] + own.times.take(
            np.searchsorted(own.cumulative, hazards) - 1, mode="clip"
        )
        for other_place, other in enumerate(exits.values()):
            if other_place != place:
                met = other.hazard_by(rows[mine], times, inclusive=other_place < place) - at_entry[other_place][mine]
                logs -= other.risks[rows[mine], None] * np.maximum(met, 0)
        candidates[mine, place], log_weights[mine, place] = times, logs
    most = log_weights.max(axis=(1, 2))
    is_possible = np.isfinite(most)
    chosen = _choices(np.exp(log_weights.reshape(len(rows), -1) - np.where(is_possible, most, 0)[:, None]), rng)
    time = np.where(is_possible, candidates.reshape(len(rows), -1)[np.arange(len(rows)), chosen], np.nan)
    return time, np.where(status == UNKNOWN_STATUS, levels[np.where(is_possible, chosen // _CANDIDATES, -1)], status)


def _choices(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """A column of each row, in proportion to its weights."""
    running = np.cumsum(weights, axis=1)
    return np.asarray((running < (1 - rng.random((len(weights), 1))) * running[:, -1:]).sum(axis=1))
