"""What must hold for any data and any formula."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pyhetint as phi
from tests.sample.frames import HEAD, blank, households

QUICK = settings(derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
ESTIMATORS = st.sampled_from([phi.aipw, phi.ipw, phi.ols])
SEEDS = st.integers(0, 10_000)
SCALES = st.sampled_from([1e-6, -1.0, 3.0, -1e5])
TERMS = [
    "x",
    "x + area + mean(x, by=role)",
    "x * w + sd(x)",
    "sieve(x, mean(w)) + count(by=area)",
    # A shift of w adds a multiple of count() to sum(w).
    "bs(x, df=3) + sum(w) + count() + max(x) + min(x)",
]
EXPOSURES = [
    "exposure(hh)",
    "exposure(hh, subsets=role)",
    "exposure(hh, subsets=role, measure='any')",
    "exposure(hh, measure='share', bins=[0, 0.5])",
    "exposure(hh, measure='none')",
]
FORMULAS = st.builds("y ~ z | {} + {}".format, st.sampled_from(EXPOSURES), st.sampled_from(TERMS))
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "weights": st.just("k"),
        "average": st.just("unit"),
        "min_clusters": st.integers(1, 3),
    },
)


def relabelled(data, rng):
    return data.assign(hh=[f"h{k}" for k in rng.permutation(data.hh.max() + 1)[data.hh]])


@pytest.mark.parametrize("change", ["rows", "clusters", "covariates", "outcome"])
@settings(QUICK, max_examples=12)
@given(ESTIMATORS, FORMULAS, OPTIONS, SEEDS, SCALES)
def test_invariance(change, estimator, formula, options, seed, scale):
    """Clusters have one to four units, so many lack a subset; some values are missing."""
    data, rng = blank(households(150, seed=seed), x=[1], y=[9], z=[20]), np.random.default_rng(seed)
    changed = {
        "rows": data.sample(frac=1, random_state=seed),
        "clusters": relabelled(data, rng),
        "covariates": data.assign(x=scale * (data.x + 40), w=(data.w - 7) / scale),
        "outcome": data.assign(y=scale * (data.y + 40)),
    }[change]
    before, after = (estimator(formula, d, **options).fit().tidy() for d in (data, changed))
    scale = scale if change == "outcome" else 1.0
    assert list(after.term) == list(before.term)
    np.testing.assert_allclose(after.estimate / scale, before.estimate, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(after.std_error / abs(scale), before.std_error, rtol=1e-4)
    np.testing.assert_allclose(after.df, before.df, rtol=1e-4)


def assert_finite_or_refused(estimator, formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", phi.PyhetintWarning)
        try:
            results = estimator(formula, data, **options).fit()
        except phi.PyhetintError:
            return
        table, summary = results.tidy(), str(results.summary())
    numbers = table[["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]]
    assert np.isfinite(numbers).all(axis=None)
    assert (table.std_error > 0).all()
    assert not re.search(r"\bnan\b", summary.replace(formula, ""))


NUMBERS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "binary": lambda rng, n: rng.random(n) < 0.5,
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 0.1),
    "constant": lambda rng, n: np.full(n, 0.1),
    "heavy": lambda rng, n: rng.standard_cauchy(n) ** 5,
    "huge": lambda rng, n: 1e90 * rng.normal(size=n),
    "tiny": lambda rng, n: 1e-200 * rng.normal(size=n),
}


@st.composite
def frames(draw):
    """A few clusters, with columns that are degenerate, extreme, copied or full of holes."""
    rng = np.random.default_rng(draw(SEEDS))
    sizes = draw(st.sampled_from([(1, 4), (2, 2), (1, 1), (1, 9)]))
    data = households(draw(st.sampled_from([30, 12, 50, 20, 8, 4, 1])), sizes, draw(SEEDS))
    for name in ("y", "x", "w", "k"):
        kind = draw(st.sampled_from([*NUMBERS, "normal", "normal", "z", "hh"]))
        data[name] = data[kind] if kind in data else NUMBERS[kind](rng, len(data))
    data["k"] = data.k.abs()
    if draw(st.booleans()):
        data["z"] = draw(st.sampled_from([data.hh % 2, data.role == "child", data.id % 7 == 0]))
    holes = draw(st.sets(st.sampled_from(list(data)), max_size=3))
    return blank(data, **{name: data.index[rng.random(len(data)) < 0.15] for name in sorted(holes)})


@settings(QUICK, max_examples=120)
@given(ESTIMATORS, FORMULAS, frames(), OPTIONS)
def test_any_small_frame(estimator, formula, data, options):
    assert_finite_or_refused(estimator, formula, data, **{"min_clusters": 2, **options})


# Mangling moves only these words and marks about, so that nothing harmful can be spelt.
HARMLESS = [
    f"{HEAD} + x + mean(x, by=role) + C(area, Treatment('west'))",
    "y ~ z | exposure(hh, measure='share', bins=[0, 0.5]) + np.log(k) * I(x > 0) + `w`",
    "I(y > 0) ~ z | exposure(hh:area, subsets=role, merge={'a': ['child']}) + (x + w)**2",
    "y ~ z | exposure(hh, network=EDGES, unit=id, directed=False) + bs(sd(x), df=3) + . - id",
    "y ~ z | exposure(hh) + sieve(x, max(w), degree='cv', basis='spline') + poly(x, 2):area",
]
WORDS = [re.findall(r"'\w+'|np\.log|\w+|\*\*|\S", formula) for formula in HARMLESS]
PARTS = sorted({word for words in WORDS for word in words} | {"", "None", "'", "/", "1"})
DATA = households(25)
EDGES = pd.DataFrame({"unit": DATA.id, "friend": np.roll(DATA.id, 1)})


@st.composite
def mangled(draw):
    words = list(draw(st.sampled_from(WORDS)))
    for _ in range(draw(st.integers(1, 2))):
        place = draw(st.integers(0, len(words) - 1))
        # Swapping like for like keeps the formula readable, and so reaches further.
        alike = [part for part in PARTS if part[-1:].isalnum() == words[place][-1:].isalnum()]
        words[place : place + draw(st.sampled_from([1, 1, 1, 0, 2]))] = [
            draw(st.sampled_from(alike))
        ]
    return " ".join(words)


@settings(QUICK, max_examples=200)
@given(ESTIMATORS, mangled(), st.sampled_from(["formulaic", "patsy"]))
def test_any_mangled_formula(estimator, formula, engine):
    assert_finite_or_refused(estimator, formula, DATA, formula_engine=engine, min_clusters=2)
