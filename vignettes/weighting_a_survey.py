# %% [markdown]
# # How do base weights become a file that others can analyse?
#
# A survey draws a tenth of each type of California school. Only some answer, and poorer schools do so less often. The
# whole population's scores are known, so we can see what each step of the weighting mends.

# %%
from pathlib import Path

import numpy as np
import pandas as pd

from surveymiss import datasets, survey

schools, rng = datasets.api(), np.random.default_rng(1)
schools["in_stratum"] = schools.groupby("stype", observed=True)["snum"].transform("size")
drawn = schools.groupby("stype", observed=True).sample(frac=0.1, random_state=rng)
drawn["responded"] = rng.random(len(drawn)) < 0.95 - 0.007 * drawn["meals"]
drawn["score"] = drawn["api00"].where(drawn["responded"])
drawn = drawn[["stype", "in_stratum", "meals", "ell", "awards", "sch_wide", "responded", "score"]]

base = survey.Design(drawn, strata="stype", fpc="in_stratum")
print(base.mean("responded", by="stype"))

# %% [markdown]
# The frame has each school's type and its share of subsidised meals, whether it answered or not. So those can model
# the response. A register has the share of English learners too, and two published tables give the awards and the
# schools that met their target, in rounded percentages. The bounds keep any weight from moving far in the last step.

# %%
register = survey.Population(schools[["stype", "meals", "ell"]])
published = {
    "awards": {"No": 33, "Yes": 67},
    "sch_wide": {"No": 17, "Yes": 83},
    "stype": schools["stype"].value_counts(),
}

adjusted = base.adjust_nonresponse("responded", "~ meals + stype")
balanced = adjusted.balance("~ stype + meals + ell", register)
final = balanced.rake(published, bounds=(0.5, 2))

steps = {"respondents": base.subset("responded"), "adjusted": adjusted, "balanced": balanced, "raked": final}
table = pd.concat({name: design.mean("score").to_pandas() for name, design in steps.items()}).droplevel(1)
print(f"\n{table[['estimate', 'se', 'lower', 'upper']].round(1)}\nThe truth is {schools['api00'].mean():.1f}.")

# %% [markdown]
# The respondents alone score far too high. The adjustment for nonresponse removes that bias, and balancing then cuts
# the standard error, since the covariates predict the score well. The diagnostics show what this cost in uneven
# weights, and how far the last step moved the sample from the targets of the one before.

# %%
diagnostics = final.diagnostics()
print(f"\n{diagnostics}\n\n{diagnostics.balance}")
Path("output").mkdir(exist_ok=True)
diagnostics.plot().figure.savefig("output/weighting_a_survey.png", dpi=100)

# %% [markdown]
# The file's users will have neither the nonrespondents nor the register. Replicate weights carry all three steps to
# them, since each replicate repeats the steps. The scales and the degrees of freedom are published with the file.

# %%
replicated = final.to_replicates("bootstrap", replicates=200, rng=1)
replicated.to_frame().drop(columns=["in_stratum", "responded"]).to_csv("output/schools_release.csv", index=False)

released = survey.ReplicateDesign(
    pd.read_csv("output/schools_release.csv"),
    weights="final_weight",
    replicates="replicate_[0-9]+",
    kind="other",
    rscales=replicated.replicate_scales,
    degrees_of_freedom=replicated.degrees_of_freedom,
)
print(f"\n{replicated.mean('score', by='stype')}\n\n{released.mean('score', by='stype')}")

# %% [markdown]
# The file gives its users the same estimates and standard errors as the design that made it.
