"""What every estimator must do, whatever it estimates."""

import copy
import importlib
import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import time

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

from surveymiss import DataError, survival
from tests import contract
from tests.contract.data import DATA, LIFE
from tests.contract.integration import integrated
from tests.contract.missing import graph, mixture

PARTS = [importlib.import_module(f"tests.contract.{part.name}") for part in pkgutil.iter_modules(contract.__path__)]
ESTIMATORS = {name: case for part in PARTS for name, case in getattr(part, "ESTIMATORS", {}).items()}
FORMS = {
    "polars": pl.from_pandas,
    "lazy": lambda data: pl.from_pandas(data).lazy(),
    "arrow": pa.Table.from_pandas,
    "mapping": lambda data: {name: column.to_numpy() for name, column in data.items()},
    "nullable": lambda data: data.convert_dtypes(),
    "arrow-backed": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object).where(data.notna(), None),
    "categorical": lambda data: data.astype({"arm": pd.CategoricalDtype(["$a$", "<b>", "unused"]), "psu": "category"}),
    "index": lambda data: data.set_axis(pd.MultiIndex.from_arrays([data["arm"], [7] * len(data)])),
    "shuffled": lambda data: data.sample(frac=1, random_state=0),
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def result_of(name, data):
    fit, estimate = ESTIMATORS[name]
    return estimate(fit(data))


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.to_pandas(), second.to_pandas(), rtol=1e-9, check_dtype=False)


@every_estimator
def test_every_form_of_the_data_gives_one_answer_and_is_left_unchanged(name):
    expected = result_of(name, DATA)
    for form in FORMS.values():
        data = form(DATA)
        before = copy.deepcopy(data)
        assert_same(result_of(name, data), expected)
        if isinstance(data, pd.DataFrame):
            pd.testing.assert_frame_equal(data, before)


@every_estimator
def test_fits_and_results_pickle_and_are_immutable(name):
    make, estimate = ESTIMATORS[name]
    data = DATA.copy()
    fit = make(data)
    result = estimate(fit)
    data.iloc[:, 0] = 0.0
    assert_same(estimate(pickle.loads(pickle.dumps(fit))), pickle.loads(pickle.dumps(result)))
    with pytest.raises(AttributeError, match="immutable"):
        setattr(fit, next(iter(vars(fit))), None)
    assert len(result.to_polars()) == len(result)


@every_estimator
def test_labels_stay_text(name):
    fit = ESTIMATORS[name][0](DATA)
    result = ESTIMATORS[name][1](fit)
    assert "<b><" not in result._repr_html_() + fit._repr_html_()
    ax = result.plot()
    texts = [*ax.get_xticklabels(), *ax.get_yticklabels(), *(ax.get_legend().get_texts() if ax.get_legend() else ())]
    assert ax.get_xlabel() and ax.get_ylabel() and not any("$a$" in text.get_text() for text in texts)


@every_estimator
@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
def test_no_rows_and_one_row_never_give_an_interval(name, rows):
    try:
        result = result_of(name, DATA.dropna().query("died").head(rows)).to_pandas()
    except DataError:
        return
    assert rows and ("note" not in result or result["note"].astype(bool).all())


@every_estimator
def test_a_misspelt_column_suggests_the_nearest(name):
    with pytest.raises(DataError, match="Did you mean"):
        result_of(name, DATA.rename(columns=lambda column: column.upper() + "_" * (len(column) > 3)))


@pytest.mark.parametrize("name", ["design cdf", "residual", "ipw", "band", "mixture mean", "graph robust"])
def test_measurements_stored_as_text_are_refused(name):
    text = DATA.assign(**{column: DATA[column].map(str, na_action="ignore") for column in ("x", "y", "pay-2020")})
    text.loc[3, ["x", "y", "pay-2020"]] = "<5"
    with pytest.raises(DataError, match="'<5'"):
        result_of(name, text)


@pytest.mark.parametrize("form", ["polars", "arrow", "mapping", "index"])
def test_completed_frames_are_of_the_library_that_came_in(form):
    data = FORMS[form](DATA)
    for imputations in (
        mixture(data).impute(2, rng=1),
        graph(data).impute(2, rng=1),
        survival.impute(data, **LIFE, imputations=2, rng=1),
    ):
        assert type(pickle.loads(pickle.dumps(imputations))[1]) is type(imputations.long()) is type(data)
        assert len(imputations.long()[".imp"]) == 480


def test_one_seed_gives_one_result_whatever_the_workers():
    def results(**options):
        yield mixture(DATA).estimate(lambda frame, w: w @ frame["Größe"], draws=2, bootstrap=6, **options)
        yield graph(DATA).mean(draws=2, bootstrap=6, **options)
        yield survival.density(DATA, **LIFE).band([50], bootstrap=6, **options)
        yield survival.simulate_imputations(
            survival.bimodal, stats.expon(), n=2000, availability=0.7, repetitions=12, **options
        )
        yield integrated("ipw")(DATA).mean(variance="bootstrap", replicates=6, **options)

    for alone, together, other in zip(results(rng=1), results(rng=1, n_jobs=2), results(rng=2), strict=True):
        assert_same(alone, together)
        assert not alone.to_pandas().equals(other.to_pandas())


INTERRUPTED = """
import os, pathlib, sys, time
from surveymiss import missing

main = os.getpid()

def slow(frame, weights):
    if os.getpid() != main:
        pathlib.Path(sys.argv[1], str(os.getpid())).touch()
        time.sleep(100)
    return 0

try:
    missing.PatternMixture({"y": [*range(9), None]}, "y").estimate(slow, n_jobs=2)
except KeyboardInterrupt:
    print("stopped", flush=True)
    sys.stdin.read()
"""


def test_ctrl_c_stops_the_work_and_its_workers(tmp_path):
    def is_running(pid):
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
        return True

    def soon(condition):
        return any(condition() or time.sleep(0.1) for _ in range(600))

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # A test run in the background would pass on its habit of ignoring the signal.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + INTERRUPTED
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as process:
        assert soon(lambda: len(list(tmp_path.iterdir())) == 2)
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "stopped\n"
        assert soon(lambda: not any(is_running(int(path.name)) for path in tmp_path.iterdir()))
