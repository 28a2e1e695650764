"""A cluster's influence is the derivative of a statistic in that cluster's weight."""

import numpy as np
import pytest

from pyhetint.nuisance.propensity import multinomial

SMALL, MIDDLING, LARGE = [2, 3] * 150, [4, 7, 9] * 40, [30, 45] * 25
SHARES = "measure='share', bins=[0, 0.45, 0.55]"
CASES = {
    "default": (SMALL, 0, "exposure(c, subsets=role) + x", "multinomial", 0.01),
    "factored": (SMALL, 0, "exposure(c) + x", "factored", 0.01),
    "logit": (SMALL, 0, "exposure(c) + x", "logit", 1e-3),
    "more neighbours": (MIDDLING, 0, "exposure(c) + x", "logit", 0.02),
    "network": (MIDDLING, 0, "exposure(c, network=ties, unit=id, bins=[0, 2]) + x", "logit", 0.02),
    "approximate counts": (LARGE, 0, f"exposure(c, {SHARES}) + x + level", "multinomial", 0.06),
    "shared intercept": (MIDDLING, 1.5, f"exposure(c, {SHARES}) + x", "multinomial", 0.06),
    "pooled cells": (SMALL, 0, "exposure(c, subsets=role) + x", "multinomial", 0.02),
    "pooled factors": (SMALL, 0, "exposure(c, subsets=role) + x", "factored", 0.02),
    "fixed effects": (SMALL, 0, "exposure(c) + x | school + year", "multinomial", 0.01),
    "arm": (MIDDLING, 0, "exposure(c, given=arm) + x + level", "multinomial", 0.01),
    "arm in blocks": (MIDDLING, 0, "exposure(c, given=arm) + x | school", "multinomial", 0.02),
    "own exposure": (SMALL, 0, "exposure(c, given=dose) + x | year", "multinomial", 0.01),
}


@pytest.mark.parametrize("name", CASES)
def test_against_reweighting(name, villages, propensities, monkeypatch):
    sizes, deviation, formula, model, tolerance = CASES[name]
    if name.startswith("pooled"):
        monkeypatch.setattr(multinomial, "_CROWDED", 3)
    data = villages(sizes, deviation)
    pairs = data.merge(data, on="c").query("id_x != id_y")
    ties = pairs[["id_x", "id_y"]].sample(frac=0.4, random_state=0)

    def fit(change):
        # Weight moves between clusters of one size, so that the total stays.
        weight = 1 + change * (1.0 * data.c.isin([0, 6, 12]) - data.c.isin([18, 24, 30]))
        frame = data.assign(w=weight)
        return propensities(f"y ~ z | {formula}", frame, ties, propensity=model, weights="w")[0]

    base, moved = fit(0.0), fit(1e-3)
    rows = data.iloc[base.position]
    for by_observed, by_treated in [(rows.y * rows.z, None), (0 * rows.y, 1 + rows.x.to_numpy())]:
        before, after = (
            by_observed @ np.log(each.observed)
            + (0 if by_treated is None else by_treated @ np.log(each.treated()))
            for each in (base.propensity, moved.propensity)
        )
        influence = base.propensity.influence(by_observed.to_numpy(), by_treated)
        found = influence[[0, 6, 12]].sum() - influence[[18, 24, 30]].sum()
        scale = np.sqrt(6) * influence.std()
        assert found == pytest.approx((after - before) / 1e-3, abs=tolerance * scale)
