# %% [markdown]
# # Experiments and policy
#
# **What does a programme do for those who are left out, what would wider coverage achieve, and how
# large a trial can tell?**
#
# In this simulated trial, 150 villages of 30 to 120 people are in three districts. A lottery in
# each district makes a village a pure control, or offers the programme to 40% or 80% of its
# eligible people. The odds differ between districts. Seven people in ten are eligible, and the
# survey covers half of each village.

# %%
from functools import partial

import pandas as pd

import pyhetint as phi

trial = partial(
    phi.simulate.saturation,
    size=(30, 120),
    saturations=(0, 0.4, 0.8),
    shares=(2, 1, 1),
    blocks=3,
    eligible=0.7,
    sampled=0.5,
    direct=0.5,
    spillover=(0.6, 0.3),
)
sim = trial(150, seed=0)
df = sim.data.rename(columns={"cluster": "village", "block": "district"})
print(pd.crosstab(df["district"], df["saturation"], df["village"], aggfunc="nunique"))

# %% [markdown]
# ## Direct and spillover effects
#
# The exposure is the village's arm, so name it with `given=`. Counting treated rows would not do:
# in a survey their share is not the saturation. `TwoStage` reads the arms' odds from the data,
# district by district. The cells' probabilities are then known, and covariates only add precision.

# %%
formula = "y ~ z | exposure(village, given=saturation, subsets=group) + x"
design = phi.TwoStage(strata="district", eligible="eligible")
res = phi.aipw(formula, df, propensity=design).fit()


def beside_truth(effects):
    table = effects.tidy().set_index("term")[["estimate", "conf_low", "conf_high"]]
    print(table.assign(truth=sim.truth).round(2).rename_axis(None))


beside_truth(res)

# %% [markdown]
# `ADE` compares the offered with the other eligible people in the same arm. `ASE0` compares people
# without an offer with those in control villages, and for the ineligible it is all that the
# programme does. No row is about an offer in a control village, which the design rules out.
#
# ## Wider coverage
#
# `total()` sets the offered against the controls. `overall()` sets everyone in an arm against
# everyone in the control arm: it is the effect of running the programme at that saturation.

# %%
beside_truth(res.total())
beside_truth(res.overall())
ax = res.overall(by="group").plot()

# %% [markdown]
# At 80%, the offer reaches 56% of the population. The direct effect of 0.5 would predict a gain of
# 0.28 per person, which is well under half of the overall effect. Where the exposure counts treated
# neighbours, [`allocation()`](../estimands.md) gives these effects, also for rates that the trial
# never ran and for rates that differ by subset.
#
# ## An exact test
#
# A randomization test runs the lottery again, and does not rely on there being many villages. The
# null of no spillover leaves the direct effects free.

# %%
print(res.randomization_test("spillover", seed=0))

# %% [markdown]
# ## Power
#
# How many villages does it take to detect the spillover on the ineligible at 80%? `monte_carlo`
# fits each draw with the simulation's own formula and design.

# %%
for villages in (60, 120, 240):
    study = phi.simulate.monte_carlo(partial(trial, villages), draws=50, seed=0, progress=False)
    row = study.table.droplevel("estimator").loc["ASE0_ineligible(0.8)"]
    power = row["rejection"] * row["share_reported"]
    print(f"{villages:>4} villages: power {power:.2f} (+/- {row['rejection_mcse']:.2f})")

# %% [markdown]
# It takes between 120 and 240 villages to reach 80%. The figures in brackets are Monte Carlo
# standard errors: 50 draws keep this page quick, and a real plan deserves 1,000. Multiplying by
# `share_reported` counts a sample too thin for the effect as a failure. Change `shares`,
# `saturations` or `take_up` to compare designs of the same cost.
