import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks import mixture_study as study
from surveymiss import DataError, DataWarning, missing, survey
from surveymiss.missing._conditionals.scan import draw_by_scan
from surveymiss.missing._conditionals.tree import Tree, draw_donors
from tests.missing.spread import assert_errors_are_the_spread

VISITS = study.VISITS
POINT = {"bootstrap": 0, "rng": 1}


def dropout(size=200, seed=0, shape="Gaussian"):
    rng = np.random.default_rng(seed)
    return study.with_dropout(study.full_data(shape, size, rng), rng)


def scattered(size=120, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    frame = pd.DataFrame(
        {"y": x + rng.normal(size=size), "ill": x + rng.normal(size=size) > 0, "n": rng.poisson(3, size)}
    )
    frame = frame.astype({"ill": "boolean", "n": "Int64"}).assign(job=rng.choice(["farm", "shop"], size))
    return frame.mask(rng.random(frame.shape) < 0.15).assign(x=x, id=range(size))


@given(
    st.integers(0, 1000),
    st.sampled_from(["adjusted", "kernel", "gaussian"]),
    st.sampled_from(["complete", "available"]),
    st.booleans(),
)
def test_observed_cells_stay_and_every_gap_is_filled(seed, conditional, restriction, proper):
    frame = scattered(seed=seed)
    model = missing.PatternMixture(
        frame, ["y", "ill", "n", "job"], given="x", conditional=conditional, restriction=restriction
    )
    (completed,) = model.impute(proper=proper, rng=seed)
    assert completed.notna().all(axis=None) and completed["ill"].dtype == "boolean"
    for name in frame:
        assert completed[name][frame[name].notna()].tolist() == frame[name].dropna().tolist()
    assert set(completed["job"]) == {"farm", "shop"}


def test_donor_frequencies_are_equation_14():
    donors = pd.DataFrame({"x": [0.0, 0.4, 1.1, -0.7, 2.0], "c": list("aabca"), "y": [10, 11, 12, 13, 14]})
    frame = pd.concat([donors, pd.DataFrame({"x": [0.3] * 40_000, "c": "a"})])
    model = missing.PatternMixture(
        frame, "y", given=["x", "c"], conditional="kernel", bandwidth={"x": 0.8, "c": 0.6, "y": 0}
    )
    weights = stats.norm.pdf(donors["x"], 0.3, 0.8) * np.where(donors["c"] == "a", 0.6, 0.2)
    with pytest.warns(DataWarning, match="5 donors for its 3 predictors"):
        counts = model.impute(rng=1)[0]["y"].iloc[5:].value_counts().sort_index()
    assert stats.chisquare(counts, 40_000 * weights / weights.sum()).pvalue > 0.001


@pytest.mark.parametrize(
    ("dimensions", "spread", "ties"), [(1, 3, False), (3, 3, False), (2, 300, False), (2, 2, True)]
)
def test_the_tree_draws_as_the_scan_does(dimensions, spread, ties):
    rng = np.random.default_rng(0)
    points, log_weights = spread * rng.normal(size=(300, dimensions)), rng.normal(size=300)
    points = points.round() if ties else points
    queries = spread * np.outer([0, 0.7, 6], np.ones(dimensions))
    chances = special.softmax(log_weights - ((queries[:, None] - points) ** 2).sum(axis=2) / 2, axis=1)
    for drawn in (
        Tree(points, log_weights).draw(queries, 20_000, rng),
        draw_by_scan(points, log_weights, queries, rng.random((3, 20_000))),
    ):
        for row, chance in zip(drawn, chances, strict=True):
            counts, common = np.bincount(row, minlength=300), chance > 5e-4
            assert (
                abs(counts[~common].sum() - 20_000 * chance[~common].sum())
                < 5 * np.sqrt(20_000 * chance[~common].sum()) + 1
            )
            expected = chance[common] / chance[common].sum() * counts[common].sum()
            assert common.sum() == 1 or stats.chisquare(counts[common], expected).pvalue > 1e-4


@pytest.mark.parametrize("dimensions", [0, 2, 12])
def test_many_donors_in_few_or_many_dimensions(dimensions):
    rng = np.random.default_rng(0)
    points, queries, log_weights = (
        2 * rng.normal(size=(3000, dimensions)),
        rng.normal(size=(1500, dimensions)),
        rng.normal(size=3000),
    )
    chances = special.softmax(log_weights + queries @ points.T - (points**2).sum(axis=1) / 2, axis=1)
    drawn = np.log(chances[np.arange(1500), draw_donors(points, log_weights, queries, 1, rng)[:, 0]])
    assert drawn.mean() == pytest.approx(special.xlogy(chances, chances).sum(axis=1).mean(), abs=4 * stats.sem(drawn))


def two_variables():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.multivariate_normal([0, 1], [[1, 0.7], [0.7, 1]], 150), columns=["a", "b"])
    frame = frame.mask(rng.random((150, 2)) < special.expit(frame.to_numpy()[:, ::-1] - 1.5))
    return frame, missing.PatternMixture(frame, ["a", "b"], restriction="complete", conditional="kernel", bandwidth=0.4)


def test_the_mean_is_appendix_a():
    frame, model = two_variables()
    complete, only_a = frame.dropna(), frame[frame["b"].isna()]["a"].dropna().to_numpy()
    kernel = stats.norm.pdf(only_a[:, None], complete["a"], 0.4)
    total = (
        frame["b"].sum()
        + (kernel @ complete["b"] / kernel.sum(axis=1)).sum()
        + frame.isna().all(axis=1).sum() * complete["b"].mean()
    )
    assert model.mean("b", method="closed_form", **POINT).estimate == pytest.approx(total / 150, rel=1e-12)
    drawn = model.mean("b", draws=2000, **POINT).to_pandas()
    assert drawn["estimate"][0] == pytest.approx(total / 150, abs=4 * drawn["mc_se"][0])
    assert model.mean("b", draws=50, method="averaged", **POINT).estimate == pytest.approx(
        model.mean("b", draws=50, **POINT).estimate
    )


def test_the_monte_carlo_error_is_the_spread_between_seeds():
    _, model = two_variables()
    runs = pd.concat([model.mean("b", draws=40, bootstrap=0, rng=seed).to_pandas() for seed in range(100)])
    assert runs["mc_se"].mean() == pytest.approx(runs["estimate"].std(), rel=0.2)


def test_the_density_is_equation_27():
    frame, model = two_variables()
    point, complete = {"a": 0.2, "b": 0.9}, frame.dropna()

    def estimate(rows, names):
        return np.prod(stats.norm.pdf(rows[names], [point[name] for name in names], 0.4), axis=1).sum() / 150

    expected = sum(
        estimate(rows, names) / estimate(complete, names) * estimate(complete, ["a", "b"])
        for seen, rows in frame.groupby([frame["a"].notna(), frame["b"].notna()])
        for names in [list(itertools.compress("ab", seen))]
    )
    assert model.pdf(point, bootstrap=0).estimate == pytest.approx(expected, rel=1e-12)
    assert model.pdf([[0.2, 0.9]], bootstrap=0).estimate == pytest.approx(expected, rel=1e-12)
    assert model.pdf({"b": np.arange(-4, 6, 0.1)}, **POINT).estimate.sum() == pytest.approx(10, rel=1e-3)


COVARIANCE = 0.4 + 0.4 * np.eye(3)
CENTRES = {
    "111": [0, 0, 0],
    "110": [0, 1, 0],
    "100": [0, 0, 0],
    "101": [0, 0, 1.5],
    "011": [0, 0.3, 0],
    "001": [0, 0, 0.5],
    "010": [0, 1, 0],
}


def generated_under(restriction, patterns, size, rng):
    """Each pattern's observed values are Gaussian, and its missing ones are drawn as Definition 2 says."""
    full, seen = [], []
    for pattern in patterns:
        values, known = (
            rng.multivariate_normal(CENTRES[pattern], COVARIANCE, size),
            [v for v in range(3) if pattern[v] == "1"],
        )
        for v in (v for v in range(3) if pattern[v] == "0"):
            donors = [p for p in patterns if all(p[u] == "1" for u in [*known, v])]
            donors = {
                "complete": ["111"],
                "available": donors,
                "neighboring": [min(donors, key=lambda p: p.count("1"))],
            }[restriction]
            centres, block = np.array([CENTRES[p] for p in donors]), COVARIANCE[np.ix_(known, known)]
            scores = np.array([stats.multivariate_normal(c[known], block).logpdf(values[:, known]) for c in centres])
            centre, slopes = (
                centres[(scores + rng.gumbel(size=scores.shape)).argmax(axis=0)],
                np.linalg.solve(block, COVARIANCE[known, v]),
            )
            values[:, v] = rng.normal(
                centre[:, v] + (values[:, known] - centre[:, known]) @ slopes,
                np.sqrt(COVARIANCE[v, v] - slopes @ COVARIANCE[known, v]),
            )
            known.append(v)
        full.append(values)
        seen.append(np.tile([digit == "1" for digit in pattern], (size, 1)))
    return np.vstack(full).mean(axis=0), pd.DataFrame(np.vstack(full), columns=list("abc")).where(np.vstack(seen))


@pytest.mark.simulation
@pytest.mark.parametrize("patterns", [["111", "110", "100"], list(CENTRES)], ids=["monotone", "nonmonotone"])
@pytest.mark.parametrize("truth", ["complete", "available", "neighboring"])
def test_the_matching_restriction_alone_recovers_the_truth(truth, patterns):
    means, frame = generated_under(truth, patterns, 60_000 // len(patterns), np.random.default_rng(0))
    for restriction in ("complete", "available", "neighboring"):
        # The quicker model is enough to show that a wrong restriction matters.
        conditional = "adjusted" if restriction == truth else "gaussian"
        model = missing.PatternMixture(frame, list("abc"), restriction=restriction, conditional=conditional)
        error = np.abs(model.mean(draws=1, **POINT).estimate - means).max()
        assert error < 0.035 if restriction == truth else error > 0.07


def test_other_restrictions_reduce_to_the_named_ones():
    frame = dropout()

    def mean(restriction):
        return missing.PatternMixture(frame, VISITS, restriction=restriction).mean(**POINT).estimate.tolist()

    assert mean(missing.Nearest(0)) == mean("neighboring") != mean(missing.Nearest(1)) != mean("available")
    assert (
        mean(missing.Nearest(2))
        == mean("available")
        == mean(missing.Donors({p: ["1111", "1110", "1100"] for p in ("1000", "1100", "1110")}))
    )
    assert (
        mean(missing.Donors(lambda pattern, column: ["1111"]))
        == mean("complete")
        == mean(missing.Donors({"1000": {"y2": "1111"}}, otherwise="complete"))
    )


def test_mixtures_of_donor_sets_and_of_orders():
    frame = pd.DataFrame([[2, 2], [10, None], [None, 20], [None, None]], columns=["a", "b"], dtype=float)

    def drawn(**options):
        model = missing.PatternMixture(frame, ["a", "b"], **options)
        return 4 * model.mean(draws=20_000, **POINT).estimate - [14, 24]

    assert drawn(restriction="neighboring") == pytest.approx([10, 2])
    assert drawn(restriction="neighboring", order={"00": ["b", "a"]}) == pytest.approx([2, 20])
    assert drawn(restriction=missing.Mixture({"complete": 0.25, "neighboring": 0.75})) == pytest.approx([8, 2], abs=0.1)
    orders = missing.Mixture([["a", "b"], ["b", "a"]])
    assert drawn(restriction="neighboring", order=orders) == pytest.approx([6, 11], abs=0.25)


@pytest.mark.parametrize("bandwidth", [None, 0])
@pytest.mark.parametrize("step", [1, -1])
def test_tied_donors_share_the_probability(bandwidth, step):
    frame = pd.DataFrame({"x": [4, 6, 4, 6, 4, 6, 5], "y": [0, 0, 0, 9, 9, 9, None]})[::step]
    model = missing.PatternMixture(frame, "y", given="x", conditional="kernel", bandwidth=bandwidth)
    assert model.mean(method="closed_form", **POINT).estimate == pytest.approx(4.5)
    assert model.mean(draws=5000, **POINT).estimate == pytest.approx(4.5, abs=0.04)


def test_a_far_recipient_takes_the_nearest_donor():
    frame = {"x": [2.0, 3, 4, 1e4], "y": [5, 6, 7, None]}
    model = missing.PatternMixture(frame, "y", given="x", conditional="kernel", bandwidth={"x": 0.1, "y": 0})
    assert model.impute(rng=1)[0]["y"][3] == 7


@pytest.mark.parametrize("conditional", ["adjusted", "gaussian"])
def test_collinear_constant_and_distant_covariates(conditional):
    frame = dropout().assign(
        one=7.0, twice=lambda d: 2 * d["y1"], far=lambda d: 1e9 + d["y1"], flat=lambda d: d["y2"] * 0 + 3
    )
    frame["y2"] = frame["y2"] * 0 + 3 * frame["y1"]
    (completed,) = missing.PatternMixture(
        frame, ["flat", "y2"], given=["one", "twice", "far"], conditional=conditional
    ).impute(rng=1)
    assert completed["y2"].to_numpy() == pytest.approx(3 * frame["y1"].to_numpy(), abs=1e-4)
    assert (completed["flat"] == 3).all()


def test_a_shift_moves_its_cell_and_nothing_else():
    frame = pd.DataFrame({"y": [2.0, 5, 6, None]})
    plain, shifted = (missing.PatternMixture(frame, "y", shift=shift) for shift in (None, {"y": 8}))
    assert (shifted.impute(rng=1)[0] - plain.impute(rng=1)[0])["y"].tolist() == [0, 0, 0, 8]
    assert shifted.mean(**POINT).estimate - plain.mean(**POINT).estimate == pytest.approx(2)


def test_a_shift_carries_only_when_asked():
    frame = dropout(2000)
    models = [
        missing.PatternMixture(frame, VISITS, conditional="gaussian", **options)
        for options in ({}, {"shift": {"y2": 1}}, {"shift": {"y2": 1}, "carry_shift": True})
    ]
    plain, alone, carried = (model.mean(draws=2, **POINT).estimate for model in models)
    share = frame["y2"].isna().mean()
    assert alone - plain == pytest.approx([0, share, 0, 0])
    assert carried - plain == pytest.approx(share * np.array([0, 1, 0.8, 0.64]), abs=0.015)
    assert "does not carry" in models[1].assumption and "A shift carries" in models[2].assumption


def test_a_reference_arm_lends_the_donors():
    frame = {"arm": ["drug"] * 4 + ["placebo"] * 3, "y": [2, 2, 2, None, 10, 10, None]}
    model = missing.PatternMixture(frame, "y", groups="arm", reference="placebo", shift={"placebo": {"y": 3}})
    assert model.mean(**POINT).estimate == pytest.approx([4, 11])


def test_a_users_conditional_model():
    class Mean:
        def fit(self, x, y, weights):
            self.value = np.average(y, weights=weights)

        def sample(self, x, rng):
            return self.value + x[:, 0]

    model = missing.PatternMixture({"x": [2, 3, 4], "y": [2, 6, None]}, "y", given="x", conditional=Mean())
    assert model.impute(rng=1)[0]["y"].tolist() == [2, 6, 8]


def test_statistics_agree_with_each_other():
    model = missing.PatternMixture(scattered(), ["y", "job"], given="x")
    means = model.mean(bootstrap=20, rng=1)
    assert means.keys["column"].tolist() == ["y", "job=farm", "job=shop"]
    own = model.estimate(
        lambda f, w: {"y": np.average(f["y"], weights=w), "farm": w @ (f["job"] == "farm") / w.sum()},
        bootstrap=20,
        rng=1,
    )
    assert (own.estimate, own.se) == (pytest.approx(means.estimate[:2]), pytest.approx(means.se[:2]))
    assert model.mean("y", by="job", **POINT).estimate @ means.estimate[1:] == pytest.approx(means.estimate[0])
    median = model.quantile("y", 0.5, **POINT).estimate
    assert model.cdf("y", median, **POINT).estimate == pytest.approx(0.5, abs=1 / 120)
    with pytest.raises(DataError, match="Add it to given="):
        model.estimate(lambda f, w: f["id"] @ w, **POINT)


def test_survey_weights_act_as_repeated_rows():
    frame = two_variables()[0].assign(w=np.arange(150) % 3)
    options = {"restriction": "complete", "conditional": "kernel", "bandwidth": 0.5}
    weighted, repeated = (
        missing.PatternMixture(data, ["a", "b"], **options)
        for data in (survey.Design(frame, weights="w"), frame.loc[frame.index.repeat(frame["w"])])
    )
    assert weighted.mean(method="closed_form", **POINT).estimate == pytest.approx(
        repeated.mean(method="closed_form", **POINT).estimate
    )
    assert weighted.impute(proper=True, rng=1)[0].notna().all(axis=None)


@pytest.mark.parametrize("kind", [None, "jackknife"])
def test_complete_survey_data_give_the_designs_standard_error(kind):
    frame = dropout(300).sort_values("y1").assign(psu=np.arange(300) // 10, w=2)
    design = survey.Design(frame, weights="w", clusters="psu")
    result = missing.PatternMixture(design.to_replicates(kind) if kind else design, "y1").mean(rng=1)
    assert result.se == pytest.approx(design.mean("y1").se, rel=0.07)


def test_complete_data_come_back_unchanged():
    frame = scattered().dropna()
    pd.testing.assert_frame_equal(missing.PatternMixture(frame, ["y", "n", "job"]).impute(rng=1)[0], frame)


def test_few_donors_and_unmatched_levels_warn():
    with pytest.warns(DataWarning, match="only 3 donors"):
        missing.PatternMixture({"y": [2, 5, 6, None]}, "y").mean(bootstrap=20, rng=1)
    with pytest.warns(DataWarning, match="No donor of 'y' has g='b'"):
        missing.PatternMixture({"y": [2, 5, None], "g": list("aab")}, "y", given="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restriction": "neighboring"}, "no donors of 'b' for pattern 100"),
        ({"restriction": missing.Donors({"100": {"b": ["100"]}})}, "cannot lend"),
        ({"restriction": missing.Donors({"100": {"a": ["111"]}})}, "lacks only 'b', 'c'"),
        ({"restriction": missing.Donors({"110": ["111"]})}, "names none"),
        ({"restriction": "mar"}, "not an option"),
        ({"columns": ["a", "b"], "given": "c"}, "'c' is missing in 1 row"),
        ({"given": "a"}, "only one of"),
        ({"shift": {"a": 1}}, "would change nothing"),
        ({"shift": {"bb": 1}}, "Did you mean 'b'"),
        ({"shift": {"drug": {"b": 1}}}, "without groups"),
        ({"shift": {"b": 1}, "categorical": "b"}, "cannot be shifted"),
        ({"order": ["c"]}, "leaves out 'b'"),
        ({"conditional": "gaussian", "bandwidth": 1}, "no effect"),
        ({"bandwidth": -1}, "zero or more"),
        ({"carry_shift": True}, "no effect"),
        ({"columns": "empty"}, "missing in every row"),
    ],
)
def test_bad_input(options, message):
    frame = {"a": [2, 3, 4], "b": [5, 6, None], "c": [8, 9, None], "empty": [None] * 3}
    with pytest.raises(DataError, match=message):
        missing.PatternMixture(frame, **{"columns": ["a", "b", "c"]} | options)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(DataError, match="above the limit"):
        missing.PatternMixture(dropout(), VISITS).mean(draws=10**9)


@pytest.mark.simulation
@pytest.mark.slow
def test_the_schizophrenia_trials(reference_data):
    trial = pd.read_csv(reference_data / "panss_150.csv")
    weeks = [name for name in trial if name.startswith("week")]
    # Each arm has only 50 patients, and many leave.
    with pytest.warns(DataWarning, match="25 donors for its 5 predictors"):
        model = missing.PatternMixture(trial, weeks, groups="arm")
        effects = model.contrast("risperidone", "placebo", draws=100, bootstrap=40, rng=1)
    assert effects.upper[-1] < 0 and (effects.to_pandas()["mc_se"] < 0.1 * effects.se).all()
    pooled = pd.read_csv(reference_data / "panss_change_2151.csv")
    weeks = [name for name in pooled if name.startswith("Week")]
    counts = missing.patterns(pooled, weeks).counts
    assert (counts["11111"], counts["00000"], sum(n for p, n in counts.items() if "01" in p)) == (1326, 28, 55)
    means = missing.PatternMixture(pooled, weeks, given="Treat").mean(draws=5, bootstrap=20, rng=1)
    assert means.lower[-1] > pooled["Week8"].mean()  # those who left were doing worse


@pytest.mark.simulation
def test_standard_errors_are_the_spread_between_samples():
    assert_errors_are_the_spread(study.other_estimates)
