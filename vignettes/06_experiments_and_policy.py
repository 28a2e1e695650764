# %% [markdown]
# # Experiments and policy
#
# **What would wider coverage achieve, whom should it go to, and how large a trial can tell?**
#
# In this simulated two-stage trial, each of 3,000 families draws a saturation of 25% or 75%, and
# each member is then treated with that probability. Treatment adds 1 to one's own outcome. A
# treated child adds 0.3 to everyone else's, and a treated parent 0.6.
#
# Pass the design as the propensity. The cells' probabilities are then exact, and covariates only
# add precision. `Bernoulli` and `CompleteRandomization` describe other designs.

# %%
from functools import partial

import numpy as np
import pandas as pd

import pyhetint as phi

rng = np.random.default_rng(0)
n = 3000
df = pd.DataFrame({"role": ["child", "child", "parent", "parent"] * n})
df["family"] = df.index // 4
saturation = rng.choice([0.25, 0.75], n)
df["z"] = rng.binomial(1, saturation[df["family"]])
df["x"] = rng.normal(size=4 * n)

formula = "y ~ z | exposure(family, subsets=role) + x"
g = phi.add_exposure(formula, df.assign(y=0.0))
noise = rng.normal(size=4 * n)
df["y"] = df["x"] + df["z"] + 0.3 * g["exposure_child"] + 0.6 * g["exposure_parent"] + noise

res = phi.aipw(formula, df, propensity=phi.TwoStage([0.25, 0.75], [0.5, 0.5])).fit()

# %% [markdown]
# ## Wider coverage
#
# An allocation treats everyone independently with some probability. Compare 75% with 25%.

# %%
print(res.allocation([0.25, 0.75], baseline=0.25).summary())
ax = res.allocation([0.1, 0.3, 0.5, 0.7, 0.9]).plot()

# %% [markdown]
# | effect | compares | estimate | truth |
# | --- | --- | --- | --- |
# | `direct(0.25)` | treated and untreated, at 25% | 1.04 | 1 |
# | `indirect` | the untreated at 75% and at 25% | 0.67 | 0.675 |
# | `total` | the treated at 75% and the untreated at 25% | 1.68 | 1.675 |
# | `overall` | everyone at 75% and at 25% | 1.17 | 1.175 |
#
# Treating another half of the population raises the mean outcome by 1.17. The direct effect alone
# would have predicted about 0.5. In the figure, `mean0` and `mean1` are the untreated and the
# treated, and `mean` is everyone. It includes rates that the trial never ran, which is possible
# because every mix of treated members occurs in some families.
#
# ## Whom to target
#
# Probabilities may differ by subset. These two policies both treat half the population; labels
# give them as child/parent.

# %%
to_children = {"child": 0.8, "parent": 0.2}
to_parents = {"child": 0.2, "parent": 0.8}
targeting = res.allocation([to_children, to_parents], baseline=to_children).tidy()
shown = targeting.query("effect == 'overall' or (effect == 'mean' and z.isna())")
print(shown[["term", "estimate", "conf_low", "conf_high"]].round(3).to_string(index=False))

# %% [markdown]
# Favouring parents gains 0.28 per person (truth: 0.27) for the same number of treatments. The
# direct effects are equal, so a study that ignored spillovers would call it a tie.
#
# ## Power
#
# Suppose that the only spillover is 0.15 of the error's standard deviation for each treated
# parent, and that a coin decides each person's treatment. How often does the joint test detect
# it?


# %%
def analysis(sim):
    return phi.aipw(sim.formula, sim.data, propensity=phi.Bernoulli(0.5)).fit().test_spillover()


for n_clusters in (250, 500, 1000):
    design = partial(phi.simulate.households, n_clusters, spillover=(0, 0.15), confounding=0)
    study = phi.simulate.monte_carlo(design, analysis, draws=50, seed=0, progress=False)
    row = study.table.iloc[0]
    power = row["rejection"] * row["share_reported"]
    print(f"{n_clusters:>5} households: power {power:.2f} (+/- {row['rejection_mcse']:.2f})")

# %% [markdown]
# It takes between 500 and 1,000 households to reach 80%. The figures in brackets are Monte Carlo
# standard errors: 50 draws keep this page quick, and a real plan deserves 1,000. Multiplying by
# `share_reported` counts a sample too thin for the test as a failure. The joint test spreads its
# power over 20 restrictions, so a single contrast chosen in advance can need fewer households.
