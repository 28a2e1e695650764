# %% [markdown]
# # Choosing the interference structure
#
# **Does drinking lower grades, and does it matter which friends drink?**
#
# Qu, Xiong, Liu and Imbens (arXiv 2107.12420) ask this of the Add Health survey. Each cluster is
# a student with a best female and a best male friend, and the outcome is a B or better in
# mathematics. Add Health cannot be redistributed, so **the data here is simulated**. It has the
# shape of their study; its effects are invented and say nothing about real students.
#
# Drinking lowers the chance of a good grade by 25 points when neither friend drinks. For a
# student who does not drink, a drinking female friend costs 4 points and a drinking male friend
# 18 points. Friends add no harm to a student who drinks already.

# %%
import numpy as np
import pandas as pd
from scipy.special import expit

import pyhetint as phi

rng = np.random.default_rng(0)
n = 8000  # triples; the columns are the student, the female friend and the male friend
sex = np.column_stack([rng.choice(["female", "male"], n), ["female"] * n, ["male"] * n])
skips = rng.uniform(-1, 1, (n, 3))  # skipping class, centred
crowd = rng.normal(size=(n, 1))  # makes friends drink together; no effect of its own on grades
drinks = rng.binomial(1, expit(-1 + skips + crowd))

own, female, male = drinks.T
chance = 0.7 - 0.1 * skips[:, 0] - 0.25 * own - (0.04 * female + 0.18 * male) * (1 - own)
grade = np.column_stack([rng.binomial(1, chance), np.full((n, 2), np.nan)])

columns = {"sex": sex, "skips": skips, "drinks": drinks, "good_grade": grade}
df = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
df = df.assign(triple=df.index // 3, student=df.index % 3 == 0)
print(df.head(3))

# %% [markdown]
# ## Three structures
#
# Friends may not matter, may matter alike, or may matter by sex. Only the `exposure()` term
# changes. `focal=` averages over the students alone, while their friends still supply treatments
# and covariates. With `subsets=sex` the models are fitted for each sex, so the other two formulas
# take `sex` as a covariate.

# %%
template = "good_grade ~ drinks | {} + skips + mean(skips, by=sex)"
structures = {
    "None": "exposure(triple, measure='none') + sex",
    "Homogeneous": "exposure(triple) + sex",
    "Heterogeneous": "exposure(triple, subsets=sex)",
}
fits = {
    name: phi.aipw(template.format(term), df, focal="student").fit()
    for name, term in structures.items()
}
print(phi.compare({name: fit.ade(by="sex") for name, fit in fits.items()}))

# %% [markdown]
# In the last column an exposure is (female friend drinks, male friend drinks). The true direct
# effects, for either sex, are -0.25 at (0,0), -0.21 at (1,0), -0.07 at (0,1) and -0.03 at (1,1).
#
# The first column gives one precise number per sex and hides that range. The second shows the
# harm fading as more friends drink. The third splits `ADE(1)` by which friend it is, and pays for
# it: the standard errors go from 0.029 to 0.044. These direct effects are too noisy to tell the
# two friends apart by eye.
#
# ## Let the data choose
#
# A coarser structure is a set of equalities within the finest, so it can be tested there. The
# tests draw on the spillovers as well, where the difference is plain.

# %%
finest = fits["Heterogeneous"]
ax = finest.plot(effect="ASE0")
print(finest.test_spillover())
print(finest.test_merge())
print(finest.test_subsets())

# %% [markdown]
# The first test rejects no interference, and the second rejects that the two friends are
# interchangeable. The third asks something else, whether boys and girls *respond* differently,
# and rightly finds no sign of it.
#
# `select_structure` runs such tests in order. It merges subsets until a merger is rejected, and
# splits the 5% level over the steps that it might take.

# %%
choice = phi.select_structure(template.format(structures["Heterogeneous"]), df, focal="student")
print(choice)

# %% [markdown]
# It keeps the true structure. With a smaller sample it could accept a coarser one for lack of
# power, so "not rejected" is no proof that friends are alike.
#
# ## Does it matter for the headline?

# %%
print(phi.compare({name: fit.aggregate("ade") for name, fit in fits.items()}, stars=()))
print(f"Truth in this sample: {np.mean(-0.25 + 0.04 * female + 0.18 * male):.3f}")

# %% [markdown]
# Hardly, in this design. The three averages lie within about one standard error of each other,
# and the error grows with the structure. All three overstate the true harm in this draw, the
# coarsest by the most. Ignoring interference is not safe in general: friends drink together, so
# their drinking confounds one's own.
#
# So drinking lowers grades, by much less where the male friend drinks anyway. As the paper does,
# report the structures side by side, not only the chosen one.
#
# ## Could something unmeasured explain it?
#
# Friends are chosen, not assigned. `sensitivity()` asks how strong a confounder that is missing
# from the formula would have to be. We ask it of the linear summary, where `peer(male)` is the
# effect of a drinking male friend on a student who does not drink.

# %%
line = finest.linear(over="subset")
print(line.sensitivity())

# %% [markdown]
# The harm from a female friend is fragile: a confounder that explained under 3% of what is left
# in both grades and drinking would erase it. That from a male friend would take about 12%. Is 12%
# a lot? Compare with a confounder that we did measure. `benchmark=` refits without skipping class,
# the student's and the friends', and bounds the bias from another confounder as strong.

# %%
measured = line.sensitivity(benchmark={"skipping": ["skips", "mean(skips, by=sex)"]})
print(measured.tidy().round(3).to_string(index=False))
ax = measured.plot(term="peer(male)")

# %% [markdown]
# Skipping class tells much about drinking (`cf_d`) and little about grades (`cf_y`). Its mark lies
# well short of the contour at zero, so one more confounder like it would leave the male friend's
# effect standing, and one's own too. The female friend's would not survive. The analysis cannot
# say whether such a confounder exists; here, by construction, none does.
