"""Changes to the data that must leave every estimand as it is, and routes that must agree."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pyhetint as phi
from tests.estimation.studies import others, units

QUICK = settings(
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=HealthCheck,
    phases=[Phase.generate],
    max_examples=8,
)
SEEDS = st.integers(0, 10_000)
EXPOSURES = st.sampled_from(
    [
        "exposure(c, bins=[0, 1, 2])",
        "exposure(c)",
        "exposure(c, subsets=role, measure='any')",
        "exposure(c, given=arm)",
        "exposure(c, network=TIES, unit=id, measure='share', bins=[0, 0.5])",
    ]
)
TERMS = st.sampled_from(["+ x + C(village)", "+ x | village", "+ x + C(kind)"])
OPTIONS = st.sampled_from([{}, {"weights": "w", "average": "unit"}])


def study(seed, clusters=300):
    rng = np.random.default_rng(seed)
    d = units(rng.integers(2, 5, clusters), seed)
    d = d.assign(id=d.index, village=d.c % 25, arm=d.c % 2, w=1 + d.c % 3)
    d = d.assign(role=1 * (d.groupby("c").cumcount() > 0), kind=rng.integers(3, size=len(d)))
    d["z"] = 1 * (d.u < expit(0.4 * d.x + 0.4 * d.arm - 0.2))
    return d.assign(y=d.z + 0.3 * others(d, d.z) + d.x + d.e)


def estimands(estimator, formula, data, **options):
    """Estimates and errors of every kind, by label."""
    TIES = pd.merge(data, data, on="c").query("id_x != id_y")[["id_x", "id_y"]]  # noqa: F841
    res = estimator(formula, data, **options).fit()
    policies = res.overall() if "given" in formula else res.allocation([0.4, 0.6])
    found = {
        "cells": res,
        "aggregate": res.aggregate(),
        "treated": res.ade(target="treated"),
        "policies": policies,
    }
    tables = {name: each.tidy().set_index("term") for name, each in found.items()}
    return pd.concat(tables).query("effect != 'mean'")[["estimate", "std_error"]]


@QUICK
@given(st.sampled_from([phi.aipw, phi.ipw, phi.ols]), EXPOSURES, TERMS, OPTIONS, SEEDS)
def test_relabelling_levels_and_ids(estimator, exposure, terms, options, seed):
    data, rng = study(seed), np.random.default_rng(seed)
    names = ["c", "id", "village", "kind"]
    changed = data.assign(**{k: rng.permutation(data[k].max() + 1)[data[k]] for k in names})
    formula = f"y ~ z | {exposure} {terms}"
    before, after = (estimands(estimator, formula, d, **options) for d in (data, changed))
    pd.testing.assert_frame_equal(after, before, atol=1e-5)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
def test_renaming_subsets_reverses_the_exposures(estimator):
    formula, data = "y ~ z | exposure(c, subsets=role, measure='any') + x", study(0)
    before, after = (estimator(formula, d).fit() for d in (data, data.assign(role=1 - data.role)))
    for own in ("ADE", "ASE0"):
        first, second = f"{own}_1(1,0)", f"{own}_0(0,1)"
        assert after.params[second] == pytest.approx(before.params[first], abs=1e-5)
        assert after.bse[second] == pytest.approx(before.bse[first], abs=1e-5)


@QUICK
@given(st.sampled_from([phi.aipw, phi.ols]), EXPOSURES, TERMS, OPTIONS, SEEDS)
def test_shifting_the_outcome_by_what_the_model_holds(estimator, exposure, terms, options, seed):
    data, rng = study(seed), np.random.default_rng(seed)
    levels = data.kind if "kind" in terms else data.village
    changed = data.assign(y=data.y + 5 - 3 * data.x + 2 * rng.normal(size=25)[levels])
    formula = f"y ~ z | {exposure} {terms}"
    before, after = (estimands(estimator, formula, d, **options) for d in (data, changed))
    pd.testing.assert_series_equal(after.estimate, before.estimate, atol=1e-5)


@settings(QUICK, max_examples=6)
@given(st.sampled_from([phi.aipw, phi.ipw, phi.ols]), EXPOSURES, OPTIONS, SEEDS)
def test_duplicating_every_cluster(estimator, exposure, options, seed):
    """Twice the data also halves the penalties and can carry longer curves, so not exactly."""
    data = study(seed, 800)
    copy = data.assign(c=data.c + 800, id=data.id + len(data))
    twice, formula = pd.concat([data, copy], ignore_index=True), f"y ~ z | {exposure} + x"
    before, after = (estimands(estimator, formula, d, **options) for d in (data, twice))
    after = after.loc[before.index]
    assert (abs(after.estimate - before.estimate) < 0.25 * before.std_error).all()
    np.testing.assert_allclose(after.std_error * np.sqrt(2), before.std_error, rtol=0.2)


@settings(QUICK, max_examples=3)
@given(st.sampled_from([phi.aipw, phi.ipw]), OPTIONS, SEEDS)
def test_without_interference_every_route_gives_the_average_effect(estimator, options, seed):
    data = study(seed, 1500)
    data["y"] = data.z * (3 - 0.6 * data.n) + 0.1 * data.x + 0.05 * data.e

    def fit(term):
        return estimator(f"y ~ z | exposure(c{term}) + x + arm", data, **options).fit()

    plain, counted, binned = fit(", measure='none' ").params["ADE"], fit(""), fit(", measure='any'")
    routes = [
        counted.aggregate().params["ADE"],
        binned.aggregate().params["ADE"],
        fit(", subsets=role").aggregate().params["ADE"],
        counted.allocation(0.5).params["direct(0.5)"],
        *binned.allocation([0.4, 0.6]).params[["direct(0.4)", "total(0.6,0.4)"]],
    ]
    np.testing.assert_allclose(routes, plain, atol=0.04)
