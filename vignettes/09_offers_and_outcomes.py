# %% [markdown]
# # An offer, and two outcomes
#
# **Villages were offered a training course, and only some people came. What did the course do for
# those who did?**
#
# The data is simulated. Each village drew a saturation of 0.3 or 0.7, and that share of its people
# was offered a place. Attending raises `earnings` by 1 and `savings` by 0.3. Those who attend
# would have earned more anyway.

# %%
import numpy as np

import pyhetint as phi

sim = phi.simulate.saturation(200, saturations=(0.3, 0.7), take_up=0.6, seed=0)
df = sim.data.rename(columns={"y": "earnings", "z": "offer", "took": "came", "cluster": "village"})
rng = np.random.default_rng(1)
df["savings"] = 0.3 * df["earnings"] + rng.normal(size=len(df))
print(df.groupby(["saturation", "offer"])["came"].mean().round(2))

# %% [markdown]
# ## Two comparisons that answer other questions
#
# Comparing those who came with those who did not mixes the course with who chose it. Comparing
# those offered with the rest is sound, but gives the effect of an offer, which four in ten ignored.

# %%
exposure = "exposure(village, given=saturation) + x"
came = phi.ols(f"earnings ~ came | {exposure}", df).fit()
offered = phi.aipw(f"earnings ~ offer | {exposure}", df, propensity=phi.TwoStage()).fit()
print(phi.compare({"came": came.ade(), "offered": offered.ade()}))

# %% [markdown]
# ## The effect on compliers
#
# `[came ~ offer]` instruments attendance with the offer. Both outcomes go on the left.

# %%
formula = f"earnings + savings ~ [came ~ offer] | {exposure}"
res = phi.aipw(formula, df, propensity=phi.TwoStage()).fit()
print(res.summary())

# %% [markdown]
# `CADE` is the effect of attending on those who attend when offered, at each saturation. Its first
# stage is strong.
#
# `CASE` divides a spillover by the change in a person's own attendance that the neighbours' offers
# cause. Nobody attends without an offer, so `CASE0` is skipped. `CASE1` has a weak first stage,
# and a warning. Do not read it: in these villages neighbours help one another whoever attends, so
# the spillover does not pass through a person's own attendance. The reduced form has the
# spillovers.

# %%
spillovers = res.reduced_form.ase()
print(spillovers.tidy()[["term", "estimate", "std_error", "p_value"]].round(3))

# %% [markdown]
# ## Across outcomes
#
# The outcomes share one covariance. So p-values can be adjusted for their correlation, and a
# ratio can span them: how much of the extra earnings is saved?

# %%
print(spillovers.adjusted_pvalues("romano-wolf", seed=0).round(4))

overall = res.aggregate()
saved = overall.ratio("savings.CADE", "earnings.CADE", name="share saved")
print(saved.params.round(2), saved.conf_int(method="fieller").round(2), sep="\n")

# %%
ax = res.plot(effect="CADE")
