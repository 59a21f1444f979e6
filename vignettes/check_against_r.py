# %% [markdown]
# # Would R have published the same numbers?
#
# `rbridge.mirror` hands R the raw data and the design, and R does all the arithmetic. This needs R, its packages
# survey and survival, and the extra `r`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from lifelines.datasets import load_lung

import rbridge
from surveymiss import datasets, survey, survival

print(rbridge.status(), end="\n\n")
staged = survey.Design(datasets.api("two_stage"), clusters=["dnum", "snum"], fpc=["fpc1", "fpc2"])
print(rbridge.compare(staged.quantile("api00", 0.5), rbridge.mirror(staged).quantile("api00", 0.5)), end="\n\n")

# %% [markdown]
# The same line works for raked replicates, an integrated fit and a Kaplan–Meier curve.

# %%
margins = {name: datasets.api()[name].value_counts() for name in ("stype", "awards")}
stratified = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
raked = stratified.to_replicates("jackknife").rake(margins)
every_fifth = datasets.api().query("snum % 5 == 0")
integrated = survey.integrate("api00 ~ meals + stype", stratified, every_fifth, method="doubly_robust")
lifetimes = survival.density(load_lung(), time="time", event="status", groups="sex")
checks = {
    "two-stage means": (staged, lambda it: it.mean("api00", by="stype")),
    "two-stage CDF": (staged, lambda it: it.cdf("api00", [500, 600, 700], interval="logit")),
    "raked jackknife totals": (raked, lambda it: it.total("enroll", by="sch_wide")),
    "integrated quantiles": (integrated, lambda it: it.quantile([0.25, 0.5, 0.75])),
    "Kaplan–Meier": (lifetimes, lambda it: it.kaplan_meier([180, 365])),
}

_, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for name, (ours, call) in checks.items():
    check = rbridge.compare(call(ours), call(rbridge.mirror(ours)))
    print(f"{name:>22}: {'agrees' if check.passed else 'DIFFERS'}, largest difference {check.max_difference:.0e}")
    differences = np.maximum(check.to_pandas()["difference"], 1e-17)
    ax.semilogx(differences, [name] * len(differences), "o", color="#0072B2", alpha=0.5)
ax.axvline(1e-9, color="#D55E00", ls="--", label="tolerance")
ax.set(xlabel="relative difference from R (zero is drawn at 1e-17)", ylabel="estimates, SEs and limits of")
ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/check_against_r.png", dpi=100)

# %% [markdown]
# Every estimate, standard error and limit agrees to rounding error. That proves the arithmetic, and not that the
# design was declared rightly. docs/r.md lists the few places where we differ from R on purpose.
