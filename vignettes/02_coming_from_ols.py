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
from dataclasses import replace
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
# Replace `smf.ols` with `phi.aipw`, and ask for `linear()`. It gives the same three coefficients,
# as `own`, `peer` and `own_peer`. Errors are clustered by the formula's cluster. `phi.ols` runs
# the regression above under the same labels, so the two share a table.

# %%
aipw = phi.aipw(formula, df).fit()
ols = phi.ols(formula, df).fit()
print(phi.compare({"OLS": ols.linear(), "AIPW": aipw.linear()}))

# %% [markdown]
# The complementarity is gone. People with many treated neighbours tend to have a high `x`, and so
# large gains. The regression has no `z:x` term, so it credits those gains to the neighbours. AIPW
# averages every combination of treatment and exposure over the same population, and then draws the
# line.
#
# ## Does the line hide anything?
#
# `fit()` also estimated each effect on its own. `test_linear` asks whether they lie on the line,
# and the plot shows them around it.

# %%
print(aipw.test_linear())
ax = aipw.plot(linear=True)

# %% [markdown]
# They do. Had they not, the coefficients would still describe the best line through them.
#
# ## What it costs
#
# One draw could be luck. Here is `own_peer` over 100, with a third estimator: `spec="full"`
# interacts treatment with the covariates too.

# %%
estimators = {
    "OLS": lambda sim: phi.ols(formula, sim.data).fit().linear(),
    "OLS, full": lambda sim: phi.ols(formula, sim.data, spec="full").fit().linear(),
    "AIPW": lambda sim: phi.aipw(formula, sim.data).fit().linear(),
}


def study(x_effect):
    def draw(seed):
        return replace(design(x_effect=x_effect, seed=seed), truth={"own_peer": 0})

    found = phi.simulate.monte_carlo(draw, estimators, draws=100, seed=0, progress=False)
    return found.table.xs("own_peer", level="term")[["bias", "sd", "rmse", "coverage"]].round(3)


print(study(x_effect=2))

# %% [markdown]
# The usual regression is off by several standard deviations, and its interval almost never
# covers. The fully interacted one is correct here, and it is the most precise. AIPW is unbiased
# without being told which interaction matters.
#
# Now give everyone the same gain, so that the usual regression is the true model.

# %%
print(study(x_effect=0))

# %% [markdown]
# All three are unbiased, and cover about as they should: 100 draws measure coverage to within
# about 0.04. AIPW's standard deviation is about 40% larger than that of OLS under this strong
# confounding, and the gap narrows as confounding weakens.
#
# That is the trade. A correct regression is more precise, and AIPW needs fewer things to be
# correct. Neither helps with a confounder that is not in the data. Report both: a gap between
# them points to the regression's functional form, or to poor overlap.
#
# ## Fixed effects
#
# A third part of the formula absorbs them, as in fixest. Here the households live in 50 districts
# whose outcomes differ.

# %%
df["district"] = df["cluster"] % 50
df["y"] += df["district"] / 10
within = phi.aipw(f"{formula} | district", df).fit()
print(phi.compare({"No districts": aipw.linear(), "Districts": within.linear()}))

# %% [markdown]
# The coefficients hardly move, since the districts were added at random. On real data, fixed
# effects remove whatever a district's households share, at the cost of the variation between them.
