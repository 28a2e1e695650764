# %% [markdown]
# # Quick start
#
# **Does a programme help only the people in it, or their families too?**
#
# Take 2,000 simulated households of two children and two parents. Treatment `z` raises one's own
# outcome `y` by 1. Each treated child raises everyone else's by 0.3, and each treated parent by
# 0.6. Nothing was randomised: a person's `x` and the family's `x` drive both treatment and
# outcome.

# %%
import pyhetint as phi

sim = phi.simulate.households(2000, direct=1, spillover=(0.3, 0.6), seed=0)
df = sim.data
print(df.head(4))

# %% [markdown]
# The data has one row per person. In the formula, the treatment goes before the bar. After it,
# `exposure()` names the cluster and the subsets whose treated members are counted separately. The
# rest are confounders: one's own `x`, and its mean among the other children and the other
# parents.

# %%
res = phi.aipw("y ~ z | exposure(cluster, subsets=role) + x + mean(x, by=role)", df).fit()
print(res.summary())

# %% [markdown]
# ## Reading the table
#
# The summary opens with the best straight line through all the effects, which `res.linear()`
# returns: treatment adds about 1, each treated child about 0.3, and each treated parent about 0.6.
#
# The blocks below it assume no line. A label gives the effect, whom it is on, and the exposure:
# here (treated children, treated parents) among the *other* members of the household.
#
# | label | compares | estimate | truth |
# | --- | --- | --- | --- |
# | `ADE_child(0,0)` | a child treated and untreated, when nobody else is treated | 1.07 | 1 |
# | `ASE0_child(1,0)` | an untreated child with and without a treated sibling | 0.35 | 0.3 |
# | `ASE0_child(0,1)` | an untreated child with one treated parent and with none | 0.68 | 0.6 |
# | `ASE1_child(0,1)` | the same for a treated child | 0.61 | 0.6 |
#
# ADE stands for average direct effect and ASE for average spillover effect. The joint tests find
# both, and find that children and parents pass on different amounts. They find no difference
# between the effects *on* children and *on* parents (p = 0.10), and there is none.
#
# The figure needs the `plot` extra. A notebook shows it; in a script, add
# `ax.figure.savefig("effects.png")`.

# %%
try:
    ax = res.plot(subset="child", linear=True)
except phi.MissingExtraError as error:
    print(f"The figure is skipped. {error}")

# %% [markdown]
# The direct effect (circles) is flat, while the spillovers climb faster with parents than with
# siblings. The dashes mark what the line implies.
#
# ## One number, and one test
#
# `aggregate` averages effects, and hypotheses are written in the labels.

# %%
print(res.aggregate("ade").tidy()[["term", "estimate", "conf_low", "conf_high"]].round(3))
print(res.wald_test("ASE0_child(0,1) = ASE0_child(1,0)"))

limits, truth = res.conf_int(), sim.truth[res.params.index]
print(f"{truth.between(limits[0], limits[1]).sum()} of {len(truth)} intervals hold the truth")

# %% [markdown]
# So the programme helps both. Its direct effect is about 1.0, and a treated parent does more for
# an untreated child than a treated sibling does. Two of the 32 intervals miss the truth, about
# what 95% intervals should do.
#
# On real data these are causal effects only if households do not affect each other, the counts
# capture how members affect each other, and the covariates hold every confounder of the
# household's treatments.
