"""From a model's linear predictors, rows × predictors, to its means, rows × means."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss._models.families import FAMILIES, FamilyName


class Response(Protocol):
    def means(self, predictors: FloatArray) -> FloatArray: ...

    def slopes(self, predictors: FloatArray, mean: int) -> FloatArray:
        """Rows × predictors: the derivatives of one of the means."""


@dataclass(frozen=True)
class InverseLink:
    """Each predictor has a mean of its own."""

    family: FamilyName

    def means(self, predictors: FloatArray) -> FloatArray:
        return FAMILIES[self.family].link.mean(predictors)

    def slopes(self, predictors: FloatArray, mean: int) -> FloatArray:
        link, slopes = FAMILIES[self.family].link, np.zeros(predictors.shape)
        slopes[:, mean] = link.slope(link.mean(predictors[:, mean]))
        return slopes


class CumulativeLogits:
    """Predictor k is the log odds of level k or a lower one. The means are the levels' probabilities."""

    def means(self, predictors: FloatArray) -> FloatArray:
        return np.asarray(np.diff(scipy.special.expit(predictors), axis=1, prepend=0.0, append=1.0))

    def slopes(self, predictors: FloatArray, mean: int) -> FloatArray:
        slopes = np.zeros(predictors.shape)
        for threshold, sign in ((mean, 1), (mean - 1, -1)):
            if 0 <= threshold < predictors.shape[1]:
                below = scipy.special.expit(predictors[:, threshold])
                slopes[:, threshold] = sign * below * (1 - below)
        return slopes


class BaselineLogits:
    """Predictor k is the log odds of level k + 1 against the first. The means are the levels' probabilities."""

    def means(self, predictors: FloatArray) -> FloatArray:
        return np.asarray(scipy.special.softmax(np.insert(predictors, 0, 0.0, axis=1), axis=1))

    def slopes(self, predictors: FloatArray, mean: int) -> FloatArray:
        chances = self.means(predictors)
        is_own = np.arange(1, chances.shape[1]) == mean
        return np.asarray(chances[:, [mean]] * (is_own - chances[:, 1:]))
