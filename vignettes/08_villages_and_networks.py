# %% [markdown]
# # Villages and networks
#
# **What if clusters are large, or only some of their members affect each other?**
#
# ## Villages
#
# Take 300 simulated villages of 20 to 60 people. Treatment adds 1 to one's own outcome. Everyone
# gains 0.5 once 45% of their neighbours are treated, and another 0.5 at 55%. Villages also differ
# in take-up for reasons unrelated to outcomes. First try the formula for households, which counts
# treated neighbours.

# %%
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
# Every estimate is within a standard error of the truth. Each effect averages over the units that
# could be in both of its cells, so `ASE0(2)` concerns those with two ties or more.
#
# ## Ties between clusters
#
# Let a tenth of the ties lead to another group. They count in the exposure, and the errors
# include the covariance of linked groups. That assumes that groups without a tie between them are
# independent.

# %%
crossing = phi.simulate.network(400, crossing=0.1, seed=0)
edges = crossing.edges
linked = phi.aipw(formula, crossing.data).fit()
print(linked.diagnostics(n_influential=1))

# %% [markdown]
# This draw brings a warning, which the crossing ties did not cause. In any network some units are
# very unlikely to have no treated tie, and one that does gets a huge weight. Here one unit holds
# a fifth of the weight of the first cell, whose 758 units are worth about 22. `trim=` raises the
# smallest propensities to a floor.

# %%
trimmed = phi.aipw(formula, crossing.data, trim=0.02).fit()
print(phi.compare({"Untrimmed": linked, "Trimmed": trimmed}, stars=()))
print(*trimmed.notes, sep="\n")

# %% [markdown]
# Trimming brings down the errors of the three effects that use that cell. The price is that the
# trimmed units rely more on the outcome model, which is right here and may not be in your data.
# Report the threshold and how many units it touched.
#
# In both settings the remedy is the same: an exposure coarse enough that every cell is well
# populated, and a look at the diagnostics to confirm it.
