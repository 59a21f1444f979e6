"""The speed and memory of read_table, against pandas and pyreadstat."""

import functools
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.csv
import pyreadstat

from benchmarks.speed.timing import main, report, slower, timed
from surveymiss import read_table

ROWS = 1_000_000
CAP = 6 * 10**9


def microdata(rows: int) -> pd.DataFrame:
    """An identifier, answers, measurements with gaps, a weight, and text."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "stratum": rng.integers(1, 200, rows),
            "sex": rng.integers(1, 3, rows),
            "age": rng.integers(18, 90, rows),
            "health": rng.integers(1, 6, rows),
            "income": np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(10, 1, rows).round(2)),
            "bmi": np.where(rng.random(rows) < 0.05, np.nan, rng.normal(27, 5, rows).round(1)),
            "weight": rng.lognormal(6, 0.5, rows).round(4),
            "region": rng.choice(["Nord", "Süd", "Ost", "West", "Köln"], rows),
            "work": rng.choice(["employed", "not employed", "retired", "student"], rows),
        }
    )


def against(work: str, ours, theirs, target: float) -> None:
    """In turns, so that a busy spell of the machine falls on both."""
    pairs = [(timed(ours, 1)[0], timed(theirs, 1)[0]) for _ in range(5)]
    slower(work, *np.min(pairs, axis=0), target)


def csv() -> None:
    frame = microdata(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        clean, german = Path(folder, "clean.csv"), Path(folder, "german.csv")
        pl.from_pandas(frame).write_csv(clean)
        text = pl.from_pandas(frame).write_csv(separator=";", decimal_comma=True, line_terminator="\r\n")
        german.write_bytes(text.encode("cp1252"))
        for path in (clean, german):
            pd.testing.assert_frame_equal(read_table(path), frame)
        against("Clean CSV: pandas", lambda: read_table(clean), lambda: pd.read_csv(clean), 1)
        floor = timed(lambda: pyarrow.csv.read_csv(clean).to_pandas(), 5)[0]
        print(f"Arrow's reader alone, which checks nothing: {floor:.3g} s")
        told = functools.partial(pd.read_csv, german, sep=";", decimal=",", encoding="cp1252")
        against("Semicolons, commas, cp1252: pandas", lambda: read_table(german), told, 2)
        _, added, size = apart("whole", clean)
        report("Clean CSV: memory", added / size, "× frame", f"{added / 1e6:.0f} MB for {size / 1e6:.0f} MB", at_most=3)


def wide() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "wide.csv")
        for rows in (200, 3_000):
            answers = pl.DataFrame(rng.integers(-2, 12, (rows, 5_000)), [f"q{index}" for index in range(5_000)])
            weights = pl.DataFrame(rng.lognormal(6, 1, (rows, 1_000)).round(2), [f"w{index}" for index in range(1_000)])
            answers.hstack(weights).write_csv(path)
            against(f"6,000 columns, {rows:,} rows: pandas", lambda: read_table(path), lambda: pd.read_csv(path), 3)


def large() -> None:
    names, rows = pl.from_pandas(microdata(ROWS)).write_csv().encode().split(b"\n", 1)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "large.csv")).open("wb") as file:
            file.write(names + b"\n")
            while file.tell() < 10**9:
                file.write(rows)
        for how in ("whole", "lazily"):
            seconds, added, size = apart(how, path)
            detail = f"{seconds:.3g} s, for a result of {size / 1e9:.2f} GB"
            report(f"A CSV of 1 GB, {how}, under a cap", added / 1e9, "GB", detail, at_most=CAP / 1e9)


def typed() -> None:
    frame = microdata(ROWS // 5)
    with tempfile.TemporaryDirectory() as folder:
        for suffix, name in (("sav", "sav"), ("dta", "dta"), ("xpt", "xport")):
            getattr(pyreadstat, f"write_{name}")(frame, path := Path(folder, f"a.{suffix}"))
            theirs = functools.partial(getattr(pyreadstat, f"read_{name}"), path)
            against(f"{suffix}, 200,000 rows: pyreadstat", functools.partial(read_table, path), theirs, 1.5)


def rds() -> None:
    from rpy2 import robjects

    cells = {"few words": "sample(state.name, 2e5, TRUE)", "distinct": "paste0('id', sample(2e5))"}
    with tempfile.TemporaryDirectory() as folder:
        for name, code in cells.items():
            path = str(Path(folder, "a.rds"))
            robjects.r(f"function(path) saveRDS(as.data.frame(matrix({code}, ncol = 10)), path)")(path)
            theirs = functools.partial(robjects.r("function(path) nrow(readRDS(path))"), path)
            against(f"rds, 20,000 × 10 texts, {name}: R", functools.partial(read_table, path), theirs, 5)


def apart(how: str, path: Path) -> list[float]:
    code = f"import sys; from benchmarks.speed.files import capped; capped({how!r}, sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, path], check=True, stdout=subprocess.PIPE, text=True)
    return [float(figure) for figure in done.stdout.split()]


def capped(how: str, path: str) -> None:
    """Print the seconds, the bytes that reading adds to the process at its peak, and the bytes of the result."""

    def memory(kind):
        return 1024 * int(re.search(rf"{kind}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])

    def read():
        if how == "whole":
            return read_table(path)
        means = read_table(path, lazy=True).group_by("region").agg(pl.col("income").mean())
        return means.collect(engine="streaming").to_pandas()

    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    before = memory("VmRSS")
    seconds, frame = timed(read, 1)
    print(seconds, memory("VmHWM") - before, frame.memory_usage(deep=True).sum())


if __name__ == "__main__":
    print(f"pandas {pd.__version__}, pyarrow {pyarrow.__version__}")
    main(csv, wide, large, typed, rds)
