# %% [markdown]
# # Do the published imputation tables hold up?
#
# Efromovich and Fuksman (*Study of imputation procedures for nonparametric density estimation based on missing
# censored lifetimes*) print, in Tables 2 to 8, the error of their weighted estimator over that of five
# imputation methods. Here every cell is recomputed with their equations, and set beside the printed ratio.
#
# `REPETITIONS=1000` gives the manual's figures. Tables 7 and 8 need the small-cell lung cancer trial, as
# `smallcell.csv` in the folder that `SURVEYMISS_REFERENCE_DATA` names; docs/validation.md says where it is from.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from scipy import stats

from surveymiss import survival

REPETITIONS = int(os.environ.get("REPETITIONS", 200))
TRIAL = Path(os.environ.get("SURVEYMISS_REFERENCE_DATA", "."), "smallcell.csv")
LIFETIMES = {"uniform": stats.uniform(), "bimodal": survival.bimodal}
SETTING = ["table", "source", "n", "censored_timed", "events_timed"]
FOUND = ["imputations", "method", "ratio", "ratio_se"]

printed = pd.read_csv(Path(__file__).with_name("printed_ratios.csv"), comment="#")
printed = printed.melt([*SETTING, "imputations"], var_name="method", value_name="printed").dropna()
if not TRIAL.exists():
    printed = printed[printed["table"] < 7]

# %% [markdown]
# Lifetimes are uniform or bimodal on [0, 1], and censoring is uniform on [0, 2]. In Tables 5, 6 and 8 the
# chance of a known time depends on the event indicator. The lung cancer tables are run with the stated threshold
# of 4, and with 2.

# %%
cells = []
for seed, ((_, source, n, censored, events), rows) in enumerate(printed.groupby(SETTING)):
    options = {
        "availability": events if censored == events else {0: censored, 1: events},
        "imputations": rows["imputations"].unique(),
        "repetitions": REPETITIONS,
        "estimator": {"censoring": "nelson_aalen"},
        "rng": seed,
    }
    if source in LIFETIMES:
        study = survival.simulate_imputations(LIFETIMES[source], stats.uniform(0, 2), n=n, **options)
        cells.append(rows.merge(study.to_pandas()[FOUND]))
        continue
    arm = pd.read_csv(TRIAL).query("arm == @source")
    for threshold in (4, 2):
        options["estimator"]["threshold"] = threshold
        study = survival.compare_imputations(arm, time="days", event="died", upper=1400, **options)
        cells.append(rows.merge(study.to_pandas()[FOUND]).assign(source=f"lung cancer, threshold {threshold}"))
both = pd.concat(cells).assign(gap=lambda d: d["ratio"] - d["printed"])

Path("output").mkdir(exist_ok=True)
both.round(3).to_csv("output/imputation_tables.csv", index=False)
print(both.query("table == 3 and n == 200 and events_timed < 0.85").round(2).to_string(index=False))

# %% [markdown]
# The printed ratios have Monte Carlo error too. If theirs is the size of ours, a gap has √2 times our error.

# %%
both["within_chance"] = both["gap"].abs() <= 2 * 2**0.5 * both["ratio_se"] + 0.005
summary = both.groupby(["table", "source"]).agg(
    ratios=("gap", "size"),
    median_se=("ratio_se", "median"),
    mean_gap=("gap", "mean"),
    median_distance=("gap", lambda gap: gap.abs().median()),
    largest_distance=("gap", lambda gap: gap.abs().max()),
    within_chance=("within_chance", "mean"),
)
print(summary.round(2).to_string())

_, ax = plt.subplots(figsize=(6, 5.5), layout="constrained")
colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]
for (kind, rows), colour, marker in zip(both.groupby("source"), colours, "os^D", strict=False):
    ax.plot(rows["printed"], rows["ratio"], marker, color=colour, markersize=4, alpha=0.6, label=kind)
ax.axline((0, 0), slope=1, color="grey", lw=1)
ax.set(xlabel="printed ratio", ylabel="recomputed ratio", title="Benchmark's error over each imputation method's")
ax.legend(frameon=False)
ax.figure.savefig("output/imputation_tables.png", dpi=120)

# %% [markdown]
# The conclusions stand. Mean imputation does great harm, and more in larger samples. For a flat density no
# imputation beats weighting. For a rough one, averaging five hot-deck imputations does, because the average
# softens the all-or-nothing thresholding.
#
# The lung cancer tables do not come out with the stated threshold. Several of the trial's coefficients lie just
# above it, so the benchmark often drops them, and imputation looks better than printed. With a threshold of 2,
# Table 7 comes out. Table 8 comes nearer, but still makes imputation look worse than we find it.
