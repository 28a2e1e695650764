# %% [markdown]
# # Real data from start to finish
#
# **Does paying people to collect their HIV test results also bring their neighbours?**
#
# In rural Malawi, Rebecca Thornton gave people who had been tested a voucher of random value,
# possibly zero, to be redeemed on collecting the result. The data is hers: "The Demand for, and
# Impact of, Learning HIV Status", *American Economic Review* 98(5), 2008, 1829-63. This extract
# comes with Nick Huntington-Klein's package `causaldata` (`pip install causaldata`), for Scott
# Cunningham's *Causal Inference: The Mixtape*. The analysis below is an illustration, not a
# replication.
#
# ## The sample
#
# Many rows have no voucher recorded. Left in, each would make its whole village's exposure
# unknown. We drop them first, which is a choice: a neighbour now means *a fellow villager in the
# lottery*.

# %%
from causaldata import thornton_hiv

import pyhetint as phi

raw = thornton_hiv.load_pandas().data
df = raw.dropna(subset=["any", "villnum"]).rename(
    columns={"any": "voucher", "villnum": "village", "distvct": "distance"}
)
villages = df.groupby("village")["voucher"].agg(people="size", share="mean")
print(f"{len(df):,} of {len(raw):,} rows kept")
print(villages.describe().round(2))

# %% [markdown]
# Villages have 2 to 128 people, so counts of treated neighbours are not comparable, and we use
# shares. Did the shares vary only by the luck of one common lottery?

# %%
rate = df["voucher"].mean()
excess = (villages["people"] * (villages["share"] - rate) ** 2).sum() / (rate * (1 - rate))
print(f"Chi-squared {excess:.0f} on {len(villages) - 1} degrees of freedom")

# %% [markdown]
# No: a common lottery would give about 118. The odds of a voucher differed between villages, for
# reasons that this extract does not record. So we cannot claim a known design, and we estimate
# the propensity with a random village intercept. The bins split the shares into three groups with
# roughly 40 villages each.
#
# The outcome is missing for 67 people, most of them without a voucher. By default a fit warns of
# that, since it then compares different kinds of respondent. `missing="adjust"` makes the effects
# about everyone, if who is missing depends only on the cell and the covariates.
#
# ## The fit

# %%
template = "got ~ voucher | exposure(village, measure='share', bins={}) + age + distance"
formula = template.format([0, 0.7, 0.85])
options = {"propensity": "mixed", "missing": "adjust"}
res = phi.aipw(formula, df, **options).fit()
print(res.summary())
ax = res.plot()

# %% [markdown]
# A voucher raises one's own chance of collecting the result by 34 to 51 points. For people
# without one, no spillover is detected, but the intervals allow ten points or more. For people
# with one, being in a village where at least 70% of the others have one too goes with 11 or 12
# points more. The linear summary's `own treatment` is the effect at a share of zero, far below
# nearly every village's, which is why its error is so wide.
#
# ## Diagnostics

# %%
print(res.diagnostics(n_influential=3))
ax = res.plot(kind="overlap")

# %% [markdown]
# No propensity is near zero. But each cell rests on 27 to 50 villages, and village 71 alone moves
# `ASE1(0.85)` by 0.8 of its standard error. By default a village of a few people counts as much as
# any other, and such weights leave some effects about 10 degrees of freedom, hence their wide
# intervals. Weighting barely improves balance, so the adjustment for age and distance rests on the
# outcome model.
#
# ## Does the result hold up?
#
# Vary the estimator, the propensity model, whether villages or people count equally, and the
# bins.

# %%
fits = {
    "OLS": phi.ols(formula, df, spec="saturated", missing="adjust").fit(),
    "AIPW": res,
    "Multinomial": phi.aipw(formula, df, missing="adjust").fit(),
    "By person": phi.aipw(formula, df, **options, average="unit").fit(),
}
terms = {
    "ADE(0)": "Voucher, low share",
    "ADE(0.7)": "Voucher, middle share",
    "ADE(0.85)": "Voucher, high share",
    "ASE0(0.85)": "High share, no voucher",
    "ASE1(0.85)": "High share, voucher",
}
table = phi.compare(fits, terms=terms)
print(table)

for cut in (0.7, 0.8, 0.9):
    fit = phi.aipw(template.format([0, cut]), df, **options).fit()
    label = f"ASE1({cut})"
    print(f"{label}: {fit.params[label]:.3f} ({fit.bse[label]:.3f})")

# %% [markdown]
# The direct effect is large in every column. The spillovers are not stable. With people counted
# equally, the one on voucher holders falls by over half and loses its star, and the one on the
# others gains two. With a single cut, the first ranges from 0.08 to 0.12.
#
# ## The table for the paper
#
# It needs `\usepackage{booktabs}`.

# %%
print(table.as_latex(caption="Vouchers and collecting HIV test results", label="tab:vouchers"))

# %% [markdown]
# ## What the sample can show
#
# Vouchers work on those who hold them. Every spillover estimate is positive, but their size and
# significance depend on choices that the data does not settle. They also compare villages whose
# odds differed for unknown reasons. If those reasons bear on collecting results, the spillovers
# are confounded, and no random intercept repairs that. A firm answer needs an experiment that
# randomises each village's share, as in the next vignette.
