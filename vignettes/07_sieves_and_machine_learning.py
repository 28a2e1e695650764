# %% [markdown]
# # Sieves and machine learning
#
# **What if I know the confounders but not their functional form?**
#
# AIPW needs one of its two models to be right. In these 4,000 simulated pairs both the chance of
# treatment and the gain from it depend on `abs(x)`, so models that are linear in `x` are both
# wrong. The true direct effect is 1 and the true spillover 0.3.
#
# This vignette needs the `ml` and `plot` extras.

# %%
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import pyhetint as phi

sim = phi.simulate.households(4000, children=2, parents=0, nonlinear="both", seed=0)
df = sim.data
linear = "y ~ z | exposure(cluster) + x + mean(x)"
fits = {"Linear": phi.aipw(linear, df).fit()}
print(fits["Linear"].ade().tidy()[["term", "estimate", "conf_low", "conf_high"]].round(2))

# %% [markdown]
# Both intervals are far from 1. Double robustness is no help when both models miss the same
# thing.
#
# ## A sieve
#
# `sieve()` expands covariates in a power series or a spline. With `degree='cv'`, each model's
# degree is chosen by cross-validation over clusters.

# %%
sieve = "y ~ z | exposure(cluster) + sieve(x, degree='cv', basis='spline') + mean(x)"
fits["Sieve"] = phi.aipw(sieve, df).fit()
print(*fits["Sieve"].notes, sep="\n")

# %% [markdown]
# Degree 1 is a piecewise linear spline, which suits a V shape unusually well. A smooth curve
# would call for a higher degree.
#
# ## A forest
#
# Any scikit-learn classifier can be the propensity, and any regressor the outcome model. They are
# cross-fitted: each cluster's predictions come from models that never saw it. Large leaves keep
# the predicted probabilities away from zero. The last fit is an oracle that is told the true
# form.

# %%
forest = {"n_estimators": 40, "min_samples_leaf": 30}
fits["Forest"] = phi.aipw(
    linear,
    df,
    propensity=RandomForestClassifier(**forest),
    outcome=RandomForestRegressor(**forest),
).fit(folds=3, seed=0, progress=False)
fits["Oracle"] = phi.aipw(f"{linear} + I(abs(x))", df).fit()

table = phi.compare(fits, stars=())
print(table)
ax = table.plot()

# %% [markdown]
# The sieve and the forest both remove the bias, and land within about a standard error of the
# oracle with much the same precision. The forest takes far longer and varies with `seed`. With a
# few continuous covariates, try the sieve first. Learners earn their cost with many covariates
# and unknown interactions, and their intervals are valid only if both models converge fast
# enough.
#
# ## One right model is enough
#
# `outcome_terms` and `propensity_terms` give each model its own covariates.

# %%
for name, terms in [("outcome", "outcome_terms"), ("propensity", "propensity_terms")]:
    fit = phi.aipw(linear, df, **{terms: "x + I(abs(x)) + mean(x)"}).fit().aggregate("ade")
    print(f"Only the {name} model right: {fit.params['ADE']:.2f} ({fit.bse['ADE']:.2f})")

# %% [markdown]
# Either recovers the average direct effect of 1. So flexible models can stand in for an unknown
# form, but not for an unknown confounder. Check `diagnostics()` afterwards, since a flexible
# propensity can produce extreme weights.
