"""A grid of tabulations of 1,000,000 rows, from the frame to the result, beside svy and R's survey.

A peer works in a process of its own, which is stopped after a minute. Once R has been stopped, it is not tried on
that design with as many groups again, since the statistics come in order of their cost.
"""

import functools
import importlib.metadata
import itertools
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import main, report, timed
from surveymiss import survey

ROWS, PATIENCE = 1_000_000, 60
STATISTICS = ("mean", "proportions", "median")
GROUPINGS = {1: None, 50: "state", 2000: "area"}
REPLICATES = [f"rep{index}" for index in range(1, 81)]
# PEERS=svy leaves R out, which saves most of the time.
PEERS = os.environ.get("PEERS", "svy R").split()


def households(rows: int, has_replicates: bool, seed: int = 0) -> pl.DataFrame:
    """100 strata of 20 PSUs. The replicates are whole numbers, as in the American Community Survey."""
    rng = np.random.default_rng(seed)
    psu, area, weights = rng.integers(2000, size=rows), rng.integers(2000, size=rows), rng.integers(20, 200, rows)
    columns = {"stratum": psu // 20, "psu": psu, "area": area, "state": area // 40, "w": weights * 1.0}
    columns |= {"y": np.sin(psu) + rng.lognormal(size=rows), "tenure": rng.integers(4, size=rows)}
    for name in REPLICATES if has_replicates else ():
        columns[name] = np.rint(weights * np.array([0.293, 1, 1, 1.707])[rng.integers(4, size=rows)])
    return pl.DataFrame(columns)


def declared(frame, kind: str):
    if kind == "replicates":
        options = {"kind": "successive_difference", "center": "estimate"}
        return survey.ReplicateDesign(frame, weights="w", replicates=REPLICATES, **options)
    return survey.Design(frame, weights="w", strata="stratum", clusters="psu" if kind == "clustered" else None)


def ours(frame, kind: str, statistic: str, by: str | None):
    design = declared(frame, kind)
    if statistic == "median":
        return design.quantile("y", 0.5, by=by)
    return design.mean("y", by=by) if statistic == "mean" else design.proportion("tenure", by=by)


def _by_svy(kind: str):
    import svy

    frame, options = households(ROWS, kind == "replicates"), {}
    if kind == "replicates":
        design = svy.Design(wgt="w", rep_wgts=svy.SdrWgts(prefix="rep", n_reps=len(REPLICATES)))
        options = {"method": "replication", "variance_center": "estimate"}
    else:
        design = svy.Design(wgt="w", stratum="stratum", psu="psu" if kind == "clustered" else None)

    def work(statistic: str, by: str | None):
        method, column = ("prop", "tenure") if statistic == "proportions" else (statistic, "y")
        return getattr(svy.Sample(frame, design).estimation, method)(column, by=by, **options)

    def read(found) -> np.ndarray:
        rows = sorted(found.estimates, key=lambda row: (row.by_level or (), row.y_level or 0))
        return np.array([[row.est, row.se] for row in rows])

    return work, read


def _by_r(kind: str):
    from rpy2 import robjects

    import rbridge

    frame = rbridge.to_r(households(ROWS, kind == "replicates"))
    function = robjects.r(Path(__file__).with_name("designs.R").read_text()).rx2("tabulate")
    robjects.r("loadNamespace('survey')")
    return (lambda statistic, by: function(frame, kind, statistic, by or "")), np.array


@functools.cache
def _prepared(peer: str, kind: str):
    return _by_svy(kind) if peer == "svy" else _by_r(kind)


def _prepare(peer: str, kind: str) -> None:
    _prepared(peer, kind)


def _run(peer: str, kind: str, statistic: str, by: str | None):
    work, read = _prepared(peer, kind)
    seconds, found = timed(lambda: work(statistic, by), 1)
    return seconds, read(found)


class Peer:
    def __init__(self, name: str, kind: str) -> None:
        self.name, self.kind, self.pool = name, kind, None

    def time(self, statistic: str, by: str | None):
        """The best of up to five runs, and the rows of estimate and SE. None if it was stopped."""
        if self.pool is None:
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            self.pool.apply(_prepare, (self.name, self.kind))
        runs, start = [], time.perf_counter()
        while len(runs) < 5 and time.perf_counter() - start < 2:
            try:
                runs.append(self.pool.apply_async(_run, (self.name, self.kind, statistic, by)).get(PATIENCE))
            except multiprocessing.TimeoutError:
                self.stop()
                return None
        return min(runs, key=lambda run: run[0])

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.terminate()
        self.pool = None


# By design, statistic and number of groups: our time, and how many times faster than svy that is at least.
TIMES, RATIOS = {}, {}


def _grid(kind: str) -> None:
    frame, peers, too_many = households(ROWS, kind == "replicates"), [Peer(name, kind) for name in PEERS], np.inf
    for statistic, (groups, by) in itertools.product(STATISTICS, GROUPINGS.items()):
        cell = kind, statistic, groups
        TIMES[cell], answer = timed(functools.partial(ours, frame, kind, statistic, by), 5)
        line = f"{kind:<12}{statistic:<13}{groups:>5}  ours {TIMES[cell]:6.3f} s"
        for peer in peers:
            if peer.name == "R" and groups >= too_many:
                line += "   R not tried"
                continue
            found = peer.time(statistic, by)
            seconds = PATIENCE if found is None else found[0]
            line += f"   {peer.name} {'>' * (found is None)}{seconds:.3g} s ({seconds / TIMES[cell]:.1f} ×)"
            if peer.name == "svy":
                RATIOS[cell] = seconds / TIMES[cell]
            elif found is None:
                too_many = groups
            if found is not None:
                _check(answer, found[1], statistic == "median", peer.name)
        print(line, flush=True)
    for peer in peers:
        peer.stop()


def _check(answer, theirs: np.ndarray, is_median: bool, peer: str) -> None:
    # Where the weights reach one half exactly, either neighbour is a median, and rounding decides for the peers.
    agrees = np.isclose(answer.estimate, theirs[:, 0], rtol=1e-9, atol=0)
    assert agrees.mean() >= (0.98 if is_median else 1), f"{peer}'s estimates differ"
    # svy has its own rules for a median's SE.
    if not (is_median and peer == "svy"):
        np.testing.assert_allclose(answer.se[agrees], theirs[agrees, 1], rtol=1e-7, err_msg=peer)


def clustered() -> None:
    _grid("clustered")


def stratified() -> None:
    _grid("stratified")
    for statistic in STATISTICS:
        many, one = (TIMES["stratified", statistic, groups] for groups in (2000, 1))
        detail = f"{many:.3g} s against {one:.3g} s"
        report(f"2,000 groups against one: {statistic}", many / one, "× time", detail, at_most=5)


def replicates() -> None:
    _grid("replicates")
    if "svy" in PEERS:
        worst = min(ratio for cell, ratio in RATIOS.items() if cell[0] == "replicates")
        report("Against svy: the worst cell with replicates", worst, "× faster", "9 cells", at_least=1.3)


def summary() -> None:
    ratios, detail = np.array(list(RATIOS.values())), f"{len(RATIOS)} cells, svy {importlib.metadata.version('svy')}"
    report("Against svy: the worst cell", ratios.min(), "× faster", detail, at_least=1)
    report("Against svy: the geometric mean", np.exp(np.log(ratios).mean()), "× faster", detail, at_least=5)


if __name__ == "__main__":
    main(clustered, stratified, replicates, summary)
