"""The hot path of the studies: many samples, each estimated with and without imputation, at once.

Imputation only moves weight onto times that the sample already has, or onto their mean. So all the methods
share one sort and one set of cosines, and differ only in their counts of deaths and censorings at each time.
"""

from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.survival._masses import availability_by_event, unit_masses
from surveymiss.survival._series import Axis, Settings, cosines, project, shrink

METHODS = ("benchmark", "mean", "resample", "hot_deck", "multiple_resample", "multiple_hot_deck")


@dataclass(frozen=True)
class Trial:
    """What is the same in every repetition. `truth` is the scaled density on the axis's grid."""

    axis: Axis
    truth: FloatArray
    settings: Settings
    by_event: bool
    hide_event: bool
    imputations: tuple[int, ...]

    def errors(self, time: FloatArray, died: BoolArray, known: BoolArray, rng: np.random.Generator) -> FloatArray:
        """Integrated squared errors, by sample, number of imputations and method. A sample is a row of the inputs.

        Samples in which some method has no donor are left out.
        """
        usable = (known & died).any(axis=1) & ((known & ~died).any(axis=1) | died.all(axis=1))
        if not usable.any():
            return np.empty((0, len(self.imputations), len(METHODS)))
        curves = self.curves(time[usable], died[usable], known[usable], rng)
        most = max(self.imputations)
        decks = [curves[:, 2 : 2 + most], curves[:, -most:]]
        single = [self._squared_error(curve) for curve in (curves[:, 0], curves[:, 1], *(deck[:, 0] for deck in decks))]
        errors = [
            single + [self._squared_error(deck[:, :count].mean(axis=1)) for deck in decks] for count in self.imputations
        ]
        return np.moveaxis(np.array(errors), -1, 0)

    def _squared_error(self, curves: FloatArray) -> FloatArray:
        return np.asarray(((curves - self.truth) ** 2).mean(axis=1) / self.axis.length)

    def curves(self, time: FloatArray, died: BoolArray, known: BoolArray, rng: np.random.Generator) -> FloatArray:
        """For each sample: the benchmark, mean imputation, each resampling and, if it applies, each hot deck."""
        samples, size = time.shape
        times, (censored, deaths) = self._counts(time, died, known, rng)
        availability = np.tile(known.mean(axis=1), (2, 1))
        if self.by_event:
            timed, everyone = (np.array([rows & ~died, rows & died]).sum(axis=2, dtype=float) for rows in (known, True))
            availability = availability_by_event(timed, everyone, size, self.settings.censoring)
        censored[:, 0] /= availability[0, :, None]
        deaths[:, 0] /= availability[1, :, None]

        units = unit_masses(deaths, censored, size, self.settings.censoring)
        top = self.axis.capped(self.settings.top_frequency(size))
        basis = cosines(self.axis.scaled(np.minimum(times, self.axis.upper)), top) * (times <= self.axis.upper)[:, None]
        basis = np.ascontiguousarray(basis).swapaxes(1, 2)
        masses = deaths * units
        theta, squares = masses @ basis, (masses * units) @ basis**2
        squares[:, 0] /= availability[1, :, None]
        series, _ = shrink(theta, (squares - theta**2 / size) * size / (size - 1), size, self.settings)
        values = series.reshape(-1, top + 1) @ cosines(self.axis.grid(len(self.truth)), top)
        return project(values, self.settings.monotone)[0].reshape(samples, -1, len(self.truth))

    def _counts(
        self, time: FloatArray, died: BoolArray, known: BoolArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Each sample's sorted known times with their mean; and counts by indicator, sample, method and time."""
        samples, size = time.shape
        mean = (time * known).sum(axis=1) / known.sum(axis=1)
        times, slot = _slots(
            np.column_stack([np.where(known, time, np.inf), mean.round() if self.axis.discrete else mean])
        )
        width = int(known.sum(axis=1).max()) + 1
        most = max(self.imputations)
        methods = 2 + most * (1 if self.hide_event else 2)

        # Donors, listed by sample and then by indicator, so that every deck is a run of the list.
        sample, status, row = np.nonzero(np.stack([known & ~died, known & died], axis=1))
        donor_slot = slot[sample, row]
        deck_sizes = np.bincount(2 * sample + status, minlength=2 * samples).reshape(samples, 2)
        deck_starts = (np.cumsum(deck_sizes) - deck_sizes.ravel()).reshape(samples, 2)
        observed = np.bincount((status * samples + sample) * width + donor_slot, minlength=2 * samples * width)

        owner, gap = np.nonzero(~known)
        own = died[owner, gap].astype(np.intp)
        donors = deck_starts[owner, 0] + (rng.random((most, len(owner))) * deck_sizes.sum(axis=1)[owner]).astype(
            np.intp
        )
        if not self.hide_event:
            matched = deck_starts[owner, own] + (rng.random(donors.shape) * deck_sizes[owner, own]).astype(np.intp)
            donors = np.vstack([donors, matched])
        cells = ((status[donors] if self.hide_event else own) * samples + owner) * methods + np.arange(2, methods)[
            :, None
        ]
        added = np.bincount((cells * width + donor_slot[donors]).ravel(), minlength=2 * samples * methods * width)
        counts = np.add(added.reshape(2, samples, methods, width), observed.reshape(2, samples, 1, width), dtype=float)

        gaps = np.bincount(2 * owner + own, minlength=2 * samples).reshape(samples, 2).astype(float)
        if self.hide_event:
            gaps = gaps.sum(axis=1, keepdims=True) * deck_sizes / deck_sizes.sum(axis=1, keepdims=True)
        counts[:, np.arange(samples), 1, slot[:, size]] += gaps.T
        return times[:, :width], counts


def _slots(time: FloatArray) -> tuple[FloatArray, IntArray]:
    """Each row sorted, and where each value first occurs in it."""
    order = np.argsort(time, axis=1)
    ordered = np.take_along_axis(time, order, axis=1)
    first = np.zeros_like(order)
    first[:, 1:] = np.arange(1, time.shape[1]) * (ordered[:, 1:] != ordered[:, :-1])
    slot = np.empty_like(order)
    np.put_along_axis(slot, order, np.maximum.accumulate(first, axis=1), axis=1)
    return ordered, slot
