# %% [markdown]
# # Villages and networks
#
# **What if clusters are large, only some of their members affect each other, or there are no
# clusters at all? And how far does a spillover reach?**
#
# ## Villages
#
# Take 300 simulated villages of 20 to 60 people. Treatment adds 1 to one's own outcome. Everyone
# gains 0.5 once 45% of their neighbours are treated, and another 0.5 at 55%. Villages also differ
# in take-up for reasons unrelated to outcomes. First try the formula for households, which counts
# treated neighbours.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyhetint as phi

sim = phi.simulate.villages(300, contagion=0.4, seed=0)
counts = phi.aipw("y ~ z | exposure(cluster) + x + mean(x)", sim.data).fit()
print(f"{len(counts.params)} effects estimated, {len(counts.skipped)} skipped")
print(counts.tidy()["effect"].value_counts().to_dict())

# %% [markdown]
# Every count is its own exposure, so the data is spread over too many cells. No spillover is
# estimated at all, since the baseline, no treated neighbour in the whole village, has no support.
#
# Use the share of neighbours treated, in bins. The `"mixed"` propensity has a random village
# intercept, which lets treatments be correlated within a village.

# %%
formula = "y ~ z | exposure(cluster, measure='share', bins=[0, 0.45, 0.55]) + x + mean(x)"
shares = phi.aipw(formula, sim.data, propensity="mixed").fit()
print(shares.summary())
ax = shares.plot()

# %% [markdown]
# Each bin is labelled by its lower edge. The direct effects are near 1 and the spillovers near
# 0.5 and 1, all within two standard errors. The intercept's standard deviation is estimated at
# 0.41, against a true 0.4.
#
# These bins are the true ones, a luxury of simulation. Bins assume that the share does not matter
# within them. Choose them before looking at outcomes, and show that others tell the same story.
#
# ## Networks
#
# Now only one's ties matter: about three each, within groups of 10 to 20. The first and the
# second treated tie each add 0.5. `network=` names a frame of (unit, neighbour) pairs, and
# `unit=` the column of ids. `mean(x)` then averages over the ties too.

# %%
net = phi.simulate.network(400, seed=0)
edges = net.edges
print(edges.head(3))

formula = "y ~ z | exposure(cluster, network=edges, unit=id, bins=[0, 1, 2]) + x + mean(x)"
ties = phi.aipw(formula, net.data).fit()
columns = {"truth": net.truth, "estimate": ties.params, "std_error": ties.bse}
print(pd.DataFrame(columns).round(2))

# %% [markdown]
# Every estimate is within about a standard error of the truth. Each effect averages over the units
# that could be in both of its cells, so `ASE0(2)` concerns those with two ties or more.
#
# ## Ties between clusters
#
# Let a tenth of the ties lead to another group. They count in the exposure, and the errors
# include the covariance of linked groups. Groups count as linked if a tie joins them or their
# units share a neighbour, and otherwise as independent.

# %%
crossing = phi.simulate.network(400, crossing=0.1, seed=0)
edges = crossing.edges
linked = phi.aipw(formula, crossing.data).fit()
print(linked.diagnostics(n_influential=1))

# %% [markdown]
# This draw brings a warning, which the crossing ties did not cause. In any network some units are
# very unlikely to have no treated tie, and one that does gets a huge weight. Here one unit holds
# nearly a fifth of the weight of the first cell, whose 758 units are worth under 30. `trim=`
# raises the smallest propensities to a floor.

# %%
trimmed = phi.aipw(formula, crossing.data, trim=0.02).fit()
print(phi.compare({"Untrimmed": linked, "Trimmed": trimmed}, stars=()))
print(*trimmed.notes, sep="\n")

# %% [markdown]
# Trimming brings down the errors of the three effects that use that cell. The price is that the
# trimmed units rely more on the outcome model, which is right here and may not be in your data.
# Report the threshold and how many units it touched.
#
# ## A map
#
# Now there are no clusters: 4,000 farms lie scattered over a district, and one in eight sprays
# against a pest. Spraying adds 1 to a farm's yield. Any sprayer within 1 km adds 0.6, any from 1
# to 2 km adds 0.3, and those further off add nothing. Soil affects both spraying and yield, and
# showers, which nobody measured, fall on all farms within 1.5 km of each other. `phi.nearby`
# lists the pairs of farms within some distance.

# %%
rng = np.random.default_rng(0)
farms = pd.DataFrame({"lat": rng.uniform(0, 0.6, 4000), "lon": rng.uniform(34, 34.6, 4000)})
farms["id"], farms["soil"] = farms.index, rng.standard_normal(4000)
farms["sprays"] = (rng.random(4000) < 1 / (1 + np.exp(2 - 0.4 * farms.soil))).astype(int)
pairs = phi.nearby(farms, unit="id", coords=["lat", "lon"], within=2.5)
print(pairs.head(3).round(2))


def around(values, inner, outer):
    """Each farm's sum of values over the farms in a ring."""
    ring = pairs[pairs.distance.between(inner, outer, inclusive="right")]
    return np.bincount(ring.unit, np.asarray(values)[ring.neighbour], len(farms))


near, far = around(farms.sprays, 0, 1) > 0, around(farms.sprays, 1, 2) > 0
showers = 0.3 * around(rng.standard_normal(4000), 0, 1.5)
noise = showers + 0.5 * rng.standard_normal(4000)
farms["harvest"] = farms.sprays + 0.6 * near + 0.3 * far + farms.soil + noise

corner = farms[(farms.lat < 0.12) & (farms.lon < 34.12)]
centre = corner.loc[((corner.lat - 0.06) ** 2 + (corner.lon - 34.06) ** 2).idxmin()]
_, ax = plt.subplots(figsize=(6.6, 5), layout="constrained")
for sprays, name, colour in [(0, "does not spray", "0.7"), (1, "sprays", "#D55E00")]:
    some = corner[corner.sprays == sprays]
    ax.scatter(some.lon, some.lat, s=14 + 16 * sprays, color=colour, label=name)
for km in (1, 2, 2.5):
    ax.add_patch(plt.Circle((centre.lon, centre.lat), km / 111.2, fill=False, linestyle="--"))
ax.set(xlabel="Longitude", ylabel="Latitude", aspect=1, title="One farm's rings, in a corner")
ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))

# %% [markdown]
# ## How far does it reach?
#
# `rings=` cuts the distances at its upper edges, and each ring is one entry of the exposure. The
# last is there to check that the spillover has ended. Farms near each other share sprayers and
# showers, so the errors are Conley's, which let farms up to a cutoff covary. Two farms can share
# a neighbour at twice the last ring, which sets the cutoff.

# %%
formula = (
    "harvest ~ sprays | exposure(network=pairs, unit=id, rings=[1, 2, 2.5], measure='any') + soil"
)
model = phi.aipw(formula, farms)
rings = model.fit("conley", {"coords": ["lat", "lon"], "cutoff": 5})
line = rings.linear("additive")
print(line.summary())
ax = line.plot()

# %% [markdown]
# The first two slopes are within two standard errors of the true 0.6 and 0.3. The last is truly
# zero, and in this draw its interval misses that, as one in twenty does: a small slope of the
# opposite sign in one ring is weak evidence. `test_merge` and `select_structure` compare rings as
# they do subsets.
#
# Without coordinates, or where ties are friendships, `fit()` lets units covary that are a few ties
# apart. That is the default when `exposure()` has no cluster.

# %%
fits = {"Conley": rings, "Network": model.fit(), "Independent": model.fit("hac", {"steps": 0})}
print(phi.compare({name: fit.linear("additive") for name, fit in fits.items()}, stars=()))

# %% [markdown]
# The two agree. Taking the farms for independent would make the errors of the two real spillovers
# a fifth or more too small.
#
# In every setting the advice is the same: choose an exposure coarse enough that each cell is well
# populated, confirm it in the diagnostics, and let the errors reach as far as the dependence does.
