# %% [markdown]
# # Who has high cholesterol, once age is allowed for?
#
# From CDC's files to an age-adjusted table, a test and a regression, each checked against R, and then to a paper's
# tables in Word. The figures for all adults are those of NCHS Data Brief 290.
#
# Download DEMO_I, TCHOL_I and BMX_I, of NHANES 2015–2016, from the National Center for Health Statistics
# (wwwn.cdc.gov/nchs/nhanes). Then, with R and the extras `files`, `documents` and `r` installed:
# `NHANES=that/folder python vignettes/nhanes_analysis.py`.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rbridge
import surveymiss
from surveymiss import survey

FILES = {path.stem.upper(): path for path in Path(os.environ.get("NHANES", "nhanes")).glob("*.[xX][pP][tT]")}
if absent := {"DEMO_I", "TCHOL_I", "BMX_I"} - FILES.keys():
    raise SystemExit(f"Set NHANES to a folder that has the .xpt files {', '.join(sorted(absent))}.")
people, *examinations = (surveymiss.read_table(FILES[name]) for name in ("DEMO_I", "TCHOL_I", "BMX_I"))
# A merge drops the files' variable labels, so gather them first.
LABELS = {name: words for frame in (people, *examinations) for name, words in frame.attrs["labels"].items()}
for frame in examinations:
    people = people.merge(frame, on="SEQN", how="left")

# %% [markdown]
# Declare the design on everyone, and only then narrow it to adults who had the blood test. The weight is that of the
# examination, since that is where blood was drawn.

# %%
ORIGINS = {1: "Hispanic", 2: "Hispanic", 3: "White", 4: "Black", 6: "Asian", 7: "Other"}
design = survey.Design(people, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
adults = design.subset(lambda d: (d["RIDAGEYR"] >= 20) & d["LBXTC"].notna()).assign(
    high=lambda d: d["LBXTC"] >= 240,
    age=lambda d: pd.cut(d["RIDAGEYR"], [19, 39, 59, np.inf], labels=["20-39", "40-59", "60+"]),
    sex=lambda d: d["RIAGENDR"].map({1: "men", 2: "women"}),
    origin=lambda d: d["RIDRETH3"].map(ORIGINS),
)
print(adults)


def checked(analysis, design=adults, tolerance=1e-9):
    """Run an analysis here and in R, and print it with the verdict."""
    ours = analysis(design)
    check = rbridge.compare(ours, analysis(rbridge.mirror(design)), tolerance=tolerance)
    print(ours, f"{'Agrees with' if check.passed else 'DIFFERS from'} R, to {check.max_difference:.0e}.\n", sep="\n")
    return ours


# %% [markdown]
# ## An age-adjusted table
#
# High cholesterol is commonest in middle age, so a group can look worse merely by being older. Standardizing gives
# each group the ages of the 2000 census. The intervals and the column `reliability` follow NCHS's standard.

# %%
CENSUS_OF_2000 = {"20-39": 77_670_618, "40-59": 72_816_615, "60+": 45_363_752}
checked(lambda d: d.mean("high", by="age", df="design"))
checked(lambda d: d.mean("high", df="design"), adults.standardize("age", CENSUS_OF_2000))
by_sex = adults.standardize("age", CENSUS_OF_2000, within="sex")
checked(lambda d: d.proportion("high", by="sex", interval="korn_graubard"), by_sex)

# %% [markdown]
# The brief has 7.9%, 17.1% and 12.5% by age, and 12.4% in all.
#
# ## Tests
#
# Do women differ from men, at the same ages? And is high cholesterol related to race and Hispanic origin?

# %%
checked(lambda d: d.mean("high", by="sex").contrast(reference="men").test(), by_sex)
checked(lambda d: d.table("origin", "high").test())

# %% [markdown]
# ## A regression
#
# The averages hide that age acts differently on men and on women. With 15 degrees of freedom there is room for only
# a few terms. The exponential of a coefficient is an odds ratio.
# Predictive margins turn the model back into shares: those of all adults, had they each age.

# %%
FORMULA = "high ~ age * sex + BMXBMI"


def model(d):
    return d.glm(FORMULA, family="logistic", missing="omit")


fit = checked(model, tolerance=1e-7)
checked(lambda d: model(d).transform(np.exp), tolerance=1e-7)
checked(lambda d: model(d).test("age:sex", adjusted=True), tolerance=1e-7)
checked(lambda d: model(d).margins("age"), tolerance=1e-7)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4), layout="constrained")
adults.mean("high", by=["sex", "age"], df="design").plot(left).set_xlabel("share with high cholesterol")
fit.plot(right).set_xlabel("log odds ratio")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/nhanes_analysis.png", dpi=90)

# %% [markdown]
# At the same ages, women are 1.8 points above men, which chance could explain (p = 0.14). That average hides a
# difference: after 60, high cholesterol becomes much rarer among men, and stays as common among women. The outcome is
# the measured level, so it leaves out people whose cholesterol is kept low by treatment.

# %% [markdown]
# ## The paper's tables
#
# The first table describes the adults, and the second is the regression. Both go into one Word file.

# %%
LABELS |= {"high": "High cholesterol", "age": "Age", "sex": "Sex", "origin": "Race and Hispanic origin"}
columns = ["age", "origin", "BMXBMI", "LBXTC", "high"]
first = adults.describe(columns, by="sex", test=True, medians="BMXBMI", suppress=True, labels=LABELS)
print(first)
first.save("output/nhanes_tables.docx", title="Table 1. US adults, 2015–2016")
fit.save("output/nhanes_tables.docx", title="Table 2. The odds of high cholesterol", labels=LABELS, append=True)
