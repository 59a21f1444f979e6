import numpy as np

import rbridge
from surveymiss import Imputations, datasets, survey

ITERATIVE = 1e-7


class Both:
    """One call on an object and on its twin."""

    def __init__(self, ours, theirs=None):
        self.ours, self.theirs = ours, rbridge.mirror(ours) if theirs is None else theirs

    def then(self, call):
        return Both(call(self.ours), call(self.theirs))

    def compared(self, call=lambda result: result, tolerance=1e-9):
        return rbridge.compare(call(self.ours), call(self.theirs), tolerance=tolerance)

    def agree(self, call=lambda result: result, tolerance=1e-9):
        """With R's own figures, and not only once R has been told to work our way."""
        check = self.compared(call, tolerance)
        assert check.passed and not check.deliberate, f"{check}"
        return check

    def passes(self, call=lambda result: result, tolerance=1e-9):
        check = self.compared(call, tolerance)
        assert check.passed, f"{check}"
        return check


def imputed_schools(count=4):
    """Schools whose enrolment, award and time are drawn again in a fifth of the rows."""
    data, rng = (
        datasets.api("stratified")[["pw", "stype", "fpc", "api00", "enroll", "meals", "awards"]],
        np.random.default_rng(2),
    )
    gaps = rng.random(len(data)) < 0.2
    copies = [
        data.assign(**{name: data[name].mask(gaps, rng.permutation(data[name])) for name in ("enroll", "awards")})
        for _ in range(count)
    ]
    return survey.Design(Imputations.from_frames(copies), weights="pw", strata="stype", fpc="fpc")


def lifetimes(size=90):
    rng = np.random.default_rng(4)
    x, arm = rng.normal(size=size), rng.choice(["a", "b", "c"], size)
    t = np.ceil(rng.exponential(12 * np.exp(-0.5 * x))) + 1
    cause = rng.choice([0, 1, 2], size, p=[0.25, 0.5, 0.25])
    data = {"t": t, "cause": cause, "d": (cause > 0).astype(int), "x": x, "arm": arm, "site": np.arange(size) % 2}
    entry = np.where(rng.random(size) < 0.5, 0, np.floor(rng.random(size) * t * 0.5))
    return data | {"e": entry, "w": rng.uniform(1, 4, size), "psu": np.arange(size) % 12}
