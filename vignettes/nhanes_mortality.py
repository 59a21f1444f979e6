# %% [markdown]
# # Do people with diabetes die sooner, once body mass is allowed for?
#
# The National Center for Health Statistics links NHANES to death records. This vignette follows the people aged 50 or
# more in the 2003–2006 surveys for up to 13 years. It reads `nhanes_mortality.csv`, an extract of NCHS's linked files
# as Andrew Leroux prepared them in R's rnhanesdata, from the folder that `SURVEYMISS_REFERENCE_DATA` names.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from surveymiss import missing, survey, survival

FILE = Path(os.environ.get("SURVEYMISS_REFERENCE_DATA", "."), "nhanes_mortality.csv")
if not FILE.exists():
    raise SystemExit(f"Set SURVEYMISS_REFERENCE_DATA to a folder that has {FILE.name}.")
frame = pd.read_csv(FILE)
frame = frame.rename(columns={"t": "months", "mortstat": "died", "BMI": "bmi", "Race": "race"})
frame["diabetes"] = frame["diab"].map({0: "no", 1: "yes"})
whole = survey.Design(frame, weights="w", strata="SDMVSTRA", clusters="SDMVPSU")
design = whole.subset(lambda d: d["keep"] == 1)
life = {"time": "months", "event": "died"}

curves = survival.kaplan_meier(design, **life, groups="diabetes")
print(curves.at([60, 120]))
print(curves.test())

# %% [markdown]
# After ten years, 79% of those without diabetes are alive, and 65% of those with it. But they differ in age and in
# body mass too, which a Cox model can allow for. Body mass index (BMI) was not measured for everyone, and those who
# lack it were more likely to die.

# %%
print(design.assign(bmi_missing=lambda d: d["bmi"].isna()).mean("died", by="bmi_missing", df="design"))

# %% [markdown]
# So we impute BMI rather than drop those people. Both low and high values carry a risk, and `analysis=` makes the
# imputations agree with a Cox model that has that curve. The imputations remember the design, so the same call to
# `survival.cox` now pools ten design-based fits.

# %%
formula = "~ diabetes + I(age / 10) + female + I((bmi - 28) / 5) + I(((bmi - 28) / 5) ** 2)"
columns = ["bmi", "diabetes", "age", "female", "race", "months", "died"]
model = missing.ChainedEquations(design, columns=columns, analysis=formula, **life, cycles=3)
imputations = model.impute(10, rng=1)
fit = survival.cox(imputations, formula, **life)
print(fit.summary())
print(survival.cox(design, formula, **life, missing="omit").summary())

# %% [markdown]
# Diabetes goes with a hazard of death about 1.8 times as high, with or without the imputed rows. Before we report one
# ratio for the whole of follow-up, we check that it does not drift. The adjusted curves then say what it amounts to:
# the population's survival if everyone had diabetes or no one did, at their own age, sex and BMI.

# %%
print(fit.check_proportional_hazards())
print(fit.margins("diabetes", 120).contrast(reference="no"))

# %% [markdown]
# The cause of death is blank for the living, and for one person who died. Those blanks mean different things, so we
# code them apart. Code 1 is heart disease, and code 2 is cancer.


# %%
def cause_of_death(d):
    named = d["ucod_leading"].map({1: "heart", 2: "cancer"}).fillna("other")
    return named.where(d["ucod_leading"].notna(), "unknown").where(d["died"] == 1, "alive")


causes = survival.incidence(
    design.assign(cause=cause_of_death),
    time="months",
    event="cause",
    censored="alive",
    unknown="unknown",
    groups="diabetes",
)
print(causes.at(120).contrast(reference="no"))

figure, ((top_left, top_right), (bottom_left, bottom_right)) = plt.subplots(
    2, 2, figsize=(14, 10), layout="constrained"
)
curves.plot(top_left).set_title("Kaplan–Meier curves")
fit.plot(top_right).set_title("Cox model, pooled over imputations")
fit.margins("diabetes", range(0, 151, 10)).plot(bottom_left).set(
    title="Adjusted survival", xlabel="months", ylim=(0, 1.02)
)
causes.plot(bottom_right, cause=["heart", "cancer"], band=False).set_title("Deaths from heart disease and cancer")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/nhanes_mortality.png", dpi=100)

# %% [markdown]
# Age, sex and BMI account for only part of the gap of 14 points. People with diabetes die more often of heart disease
# and of other causes, but not clearly more often of cancer. These are associations: the model lacks smoking, income
# and much else. It also assumes that BMI is missing at random, given the other columns and the outcome.
