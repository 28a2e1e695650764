# %% [markdown]
# # Coming from OLS
#
# **I regress on treatment, treated neighbours and their product. What changes if I switch?**
#
# Here are 2,000 simulated households of three. The average direct effect is 1 at every exposure,
# and each treated neighbour adds 0.3. People with a high `x` gain more from treatment and are
# more often treated, as are their housemates. `add_exposure` builds the columns for the usual
# regression.

# %%
from functools import partial

import statsmodels.formula.api as smf

import pyhetint as phi

design = partial(phi.simulate.households, 2000, children=3, parents=0, confounding=(0.8, 0.4))
formula = "y ~ z | exposure(cluster) + x + mean(x)"
df = phi.add_exposure(formula, design(x_effect=2, seed=0).data)

errors = {"cov_type": "cluster", "cov_kwds": {"groups": df["cluster"]}}
usual = smf.ols("y ~ z * exposure + x + mean_x", df).fit(**errors)
print(usual.summary().tables[1])

# %% [markdown]
# The regression controls for every confounder, and finds a strong complementarity: `z:exposure`
# is 0.23, almost five standard errors from zero. The true value is zero.
#
# ## The one-line change
#
# Replace `smf.ols` with `phi.aipw` and keep the arguments of `fit`. Errors are clustered by the
# formula's cluster even without them. `phi.ols` runs the regression above and reports it under
# the same labels, so the two can be compared.

# %%
aipw = phi.aipw(formula, df).fit(**errors)
ols = phi.ols(formula, df).fit(**errors)
table = phi.compare({"OLS": ols, "AIPW": aipw})
print(table)
ax = table.plot()

# %% [markdown]
# The OLS column is the regression restated: `ADE(0)` is the coefficient on `z`, and each further
# neighbour adds `z:exposure`. It runs from 0.75 to 1.21, while AIPW stays near 1. Is the direct
# effect the same at every exposure?

# %%
print(ols.test_exposure())
print(aipw.test_exposure())

# %% [markdown]
# ## Where OLS misleads
#
# OLS rejects a true null. People with many treated neighbours tend to have a high `x`, and so
# large gains. The regression has no `z:x` term, so it credits those gains to the neighbours. AIPW
# averages every cell over the same population.
#
# One draw could be luck. Here is `ADE(2)` over 100, with a third estimator: `spec="full"`
# interacts treatment with the covariates too.

# %%
estimators = {
    "OLS": lambda sim: phi.ols(formula, sim.data).fit(),
    "OLS, full": lambda sim: phi.ols(formula, sim.data, spec="full").fit(),
    "AIPW": lambda sim: phi.aipw(formula, sim.data).fit(),
}


def study(x_effect):
    draws = partial(design, x_effect=x_effect)
    found = phi.simulate.monte_carlo(draws, estimators, draws=100, seed=0, progress=False)
    return found.table.xs("ADE(2)", level="term")[["bias", "sd", "rmse", "coverage"]].round(3)


print(study(x_effect=2))

# %% [markdown]
# The usual regression is off by about four standard deviations, and its interval almost never
# covers. The fully interacted one is correct here, and it is the most precise. AIPW is unbiased
# without being told which interaction matters.
#
# ## Where OLS is fine
#
# Now give everyone the same gain, so that the usual regression is the true model.

# %%
print(study(x_effect=0))

# %% [markdown]
# All three are unbiased, and cover about as they should: 100 draws measure coverage to within
# about 0.04. AIPW's standard deviation is about 60% larger than that of OLS, which borrows
# strength across cells through a straight line that happens to be true.
#
# That is the trade. A correct regression is more precise, and AIPW needs fewer things to be
# correct. Neither helps with a confounder that is not in the data. Report both: a gap between
# them points to the regression's functional form, or to poor overlap.
