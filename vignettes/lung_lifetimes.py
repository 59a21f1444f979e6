# %% [markdown]
# # When do patients with advanced lung cancer die, and what if times are lost?
#
# The North Central Cancer Treatment Group followed 228 patients (Loprinzi and others, 1994); lifelines ships
# the data. A Kaplan–Meier curve says how many survive. A density says when the deaths come.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from lifelines.datasets import load_lung

from surveymiss import survival

lung = load_lung().rename(columns={"time": "days", "status": "died"})
lung["sex"] = lung["sex"].map({1: "men", 2: "women"})
fit = survival.density(lung, time="days", event="died", upper=800, groups="sex")
print(fit)
print(fit.band([180, 365], of="sf", rng=1))

# %% [markdown]
# A smooth estimate can smooth too much, so hold it against Kaplan–Meier before trusting it.

# %%
check = fit.check_kaplan_meier()
print(f"Agrees with Kaplan–Meier: {check.passed}; largest difference {check.max_difference:.3f}")
figure, ((top_left, top_right), (bottom_left, bottom_right)) = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
fit.plot(top_left)
check.plot(top_right)

# %% [markdown]
# Now suppose that records were lost: a tenth of the death dates, and half of the last-contact dates of the
# survivors. This loss is simulated. Complete rows then hold too many deaths, which the default weights undo.

# %%
lost = np.random.default_rng(1).random(len(lung)) < np.where(lung["died"] == 1, 0.1, 0.5)
damaged = lung.assign(days=lung["days"].mask(lost))
options = {"time": "days", "event": "died", "upper": 800}
fits = {
    "all the data": survival.density(lung, **options),
    "weighted": survival.density(damaged, **options),
    "complete rows": survival.density(damaged, **options, method="complete_case"),
    "deaths only": survival.density(damaged, **options, method="naive"),
}
for name, each in fits.items():
    print(f"{name:>14}: one-year survival {each.sf(365):.1%}")
fits["weighted"].band(np.linspace(0, 800, 81), simultaneous=True, rng=1).plot(bottom_left)

# %% [markdown]
# If a completed data set is wanted instead, which imputation does least harm on data like these?

# %%
study = survival.compare_imputations(lung, **options, availability=[0.9, 0.7, {0: 0.5, 1: 0.9}], rng=1)
print(study)
study.plot(bottom_right)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lung_lifetimes.png", dpi=100)

# %% [markdown]
# Men's deaths crowd into the first year, and women's are spread more evenly. When times are lost, weighting
# stays closest to the full data's density. Of the imputations, the multiple hot deck comes next and the mean
# is far the worst. All of this assumes that losing a date has nothing to do with the date itself.
