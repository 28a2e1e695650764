# %% [markdown]
# # Spillovers from parents
#
# **What does a parent's imprisonment do to a child, and does it matter which parent?**
#
# Qu, Xiong, Liu and Imbens (arXiv 2107.12420) study this in the Add Health survey, with
# delinquency and depression as binary outcomes. Add Health cannot be redistributed, so **the data
# here is simulated**. It has the shape of their study; its effects are invented and say nothing
# about real families.
#
# | true rise in probability | father | mother | both |
# | --- | --- | --- | --- |
# | delinquency | 0.12 | 0.20 | 0.22 |
# | depression | 0.04 | 0 | 0.04 |
#
# Hardship raises both imprisonment and the outcomes.

# %%
import numpy as np
import pandas as pd
from scipy.special import expit

import pyhetint as phi

rng = np.random.default_rng(0)
n = 5000
age, hardship = rng.integers(12, 19, n), rng.uniform(-1, 1, n)
father = rng.binomial(1, expit(-1.7 + hardship))
mother = rng.binomial(1, expit(-3.2 + hardship + father))

risk = 0.25 + 0.15 * hardship + 0.01 * (age - 15)
children = pd.DataFrame({"role": "child", "jailed": 0, "age": age, "hardship": hardship})
harm = 0.12 * father + 0.2 * mother - 0.1 * father * mother
children["delinquent"] = rng.binomial(1, risk + harm)
children["depressed"] = rng.binomial(1, risk + 0.04 * father)

fathers = pd.DataFrame({"role": "father", "jailed": father})
mothers = pd.DataFrame({"role": "mother", "jailed": mother})
df = pd.concat([children, fathers, mothers]).rename_axis("family").reset_index()
print(df[df["family"] == 0])

# %% [markdown]
# Parents have a treatment and nothing else, and children are never treated. Leave the gaps as
# they are: a row without an outcome or covariates still counts as a neighbour.

# %%
formula = "{} ~ jailed | exposure(family, subsets=role) + age + hardship"
df["is_child"] = df["role"] == "child"
res = phi.aipw(formula.format("delinquent"), df, focal="is_child").fit()
print(res.summary())

# %% [markdown]
# An exposure is (siblings, father, mother), and its first entry is always 0. Only spillovers on
# untreated children can be estimated. No child is ever treated, so the footer lists the other
# effects as skipped, and there is no test of a direct effect.
#
# ## How much data is behind each effect?

# %%
print(res.diagnostics(n_influential=3))

# %% [markdown]
# Of 5,000 families, 168 have only the mother in prison and 138 have both parents there. Those
# counts set the precision, which is why two of the standard errors are over twice the father's.
# Weighting cuts the worst imbalance in hardship from 0.68 to 0.16 standard deviations, and the
# outcome model adjusts for the rest.
#
# ## Against the usual regression
#
# `spec="saturated"` is the regression on one dummy per exposure and the covariates. Two outcomes
# joined by `+` are fitted together.

# %%
both = formula.format("delinquent + depressed")
fits = {
    "OLS": phi.ols(both, df, focal="is_child", spec="saturated").fit(),
    "AIPW": phi.aipw(both, df, focal="is_child").fit(),
}

terms = {
    "ASE0_child(0,1,0)": "Father",
    "ASE0_child(0,0,1)": "Mother",
    "ASE0_child(0,1,1)": "Both",
}
table = phi.compare(fits, terms=terms)
print(table)
ax = table.plot()

# %% [markdown]
# The two estimators agree to within a standard error. The regression is correctly specified here,
# so that is expected, and AIPW's errors are the same or larger. AIPW offers protection against a
# wrong regression, not more precision than a right one.
#
# ## Mother or father?

# %%
print(res.t_test("ASE0_child(0,0,1) - ASE0_child(0,1,0) = 0"))

# %% [markdown]
# Either parent's imprisonment raises delinquency, and in this sample the mother's does
# significantly more. But the estimated gap, 0.18, is over twice the true 0.08: this draw put the
# mother's effect two standard errors too high. With a standard error near 0.05, fewer than half
# of such studies would detect the true gap, and those that did would overstate it. Read the
# effects of rare exposures by their intervals, not their stars.
