"""Diagnostics, plots and the check of convergence."""

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError, DataWarning, Imputations
from surveymiss._inference.convergence import r_hat, unconverged
from surveymiss.missing import ChainedEquations

SUPPLIED = Imputations.from_frames(
    [
        pd.DataFrame({"y": [1.0, 3, 2, 9], "k": ["a", "a", "b", "a"], "z": 1}),
        pd.DataFrame({"y": [1.0, 3, 0, 5], "k": ["a", "a", "b", "b"], "z": 1}),
    ]
)


def test_diagnostics_by_hand():
    table = SUPPLIED.diagnostics().to_pandas()
    assert table[["column", "level", "gaps"]].to_numpy().tolist() == [["y", "", 2], ["k", "a", 1], ["k", "b", 1]]
    assert table["mean_observed"].tolist() == pytest.approx([2, 2 / 3, 1 / 3])
    assert table["mean_imputed"].tolist() == pytest.approx([4, 0.5, 0.5])
    assert (table["sd_ratio"][0], table["outside"][0]) == pytest.approx((11.5**0.5, 0.75))
    assert "0.6667" in repr(SUPPLIED.diagnostics())


def test_plots_show_the_shares():
    ax = SUPPLIED.plot("k")
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([2 / 3, 1 / 3, 0.5, 0.5])
    assert len(SUPPLIED.plot().figure.axes) == 2
    for call, message in [
        (lambda: SUPPLIED.plot(kind="traces"), "no trace"),
        (lambda: SUPPLIED.plot("z"), "No value of 'z' was imputed"),
        (lambda: SUPPLIED.plot(ax=ax), "room for one column"),
    ]:
        with pytest.raises(DataError, match=message):
            call()


def test_a_trace_ends_at_the_imputed_mean():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.normal(50, 9, 99), "day": pd.date_range("2020", periods=99)})
    data = data.mask(rng.random(data.shape) < 0.2)
    imputations = ChainedEquations(data, cycles=6).impute(3, rng=1)
    ends = [line.get_ydata()[-1] for line in imputations[1:].plot("y", kind="traces").lines[:2]]
    assert ends == pytest.approx([completed["y"][data["y"].isna()].mean() for completed in imputations[1:]])
    assert imputations.diagnostics("day").to_pandas()["mean_imputed"][0] == pytest.approx(2020.13, abs=0.05)
    assert len(imputations.plot("y").lines) == 4


def test_r_hat_by_hand():
    """The second halves have variances of 1, and means 1, 3 and 5 with a variance of 4."""
    means = np.array([[9, 9, 9, 0, 1, 2], [9, 9, 9, 4, 2, 3], [9, 9, 9, 5, 6, 4]])
    assert r_hat(np.stack([means, means], -1)) == pytest.approx((2 / 3 + 4) ** 0.5)


def test_drift_and_stuck_chains_are_found_and_noise_is_not():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(20, 10, 2))
    traces = {"fine": noise, "drifts": noise + 0.6 * np.arange(10)[:, None], "stuck": noise + 5 * noise[:, :1]}
    assert unconverged(traces) == ["drifts", "stuck"]
    assert sum(bool(unconverged({"y": rng.normal(size=(5, 10, 2))})) for _ in range(300)) <= 8


def test_a_total_beside_its_parts_does_not_converge():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"]).eval("total = a + b")
    data.loc[:299, "a"], data.loc[300:699, "b"], data.loc[:699, "total"] = np.nan, np.nan, np.nan
    with pytest.warns(DataWarning, match="not converged.*derived="):
        imputations = ChainedEquations(data).impute(5, rng=1)
    assert imputations.diagnostics().to_pandas()["note"].any()
    ChainedEquations(data, derived={"total": lambda d: d["a"] + d["b"]}).impute(3, rng=1)
