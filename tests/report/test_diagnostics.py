import numpy as np
import pytest

import pyhetint as phi


@pytest.fixture(scope="module")
def frame():
    """Shuffled households of varying size, with made-up propensities and weights."""
    data = phi.simulate.households(500, children=(0, 2), parents=(1, 2), seed=5).data
    generator = np.random.default_rng(0)
    households = data.groupby("cluster")["z"]
    return data.assign(
        g=households.transform("sum") - data["z"],
        size=households.transform("size"),
        p=generator.uniform(0.05, 0.5, len(data)),
        w=generator.uniform(1, 3, len(data)),
        cluster="h" + data["cluster"].astype(str),
    ).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "options", [{}, {"average": "unit", "weights": "w", "trim": 0.1}, {"by_size": "separate"}]
)
def test_cells_and_balance_match_pandas(frame, options):
    formula, design = "y ~ z | exposure(cluster) + x + sex", phi.KnownPropensity("p")
    found = phi.aipw(formula, frame, propensity=design, **options).fit().diagnostics()
    balance = found.balance.set_index(["z", "exposure", "covariate"]).sort_index()
    assert len(found.cells) == frame.groupby(["z", "g"]).ngroups
    for row in found.cells.itertuples():
        could = frame[frame["size"] > row.exposure]
        could = could.assign(t=could["w"] if "weights" in options else 1 / could["size"])
        cell = could[(could["z"] == row.z) & (could["g"] == row.exposure)]
        weight = cell["t"] / cell["p"].clip(lower=options.get("trim"))
        assert (row.n_units, row.n_clusters) == (len(cell), cell["cluster"].nunique())
        assert (row.min_propensity, row.max_propensity) == (cell["p"].min(), cell["p"].max())
        assert row.effective_size == pytest.approx(weight.sum() ** 2 / (weight**2).sum())
        assert row.max_weight == pytest.approx(weight.max() / weight.sum())
        for name in ("x", "sex") if row.n_clusters >= 5 else ():
            centre = np.average(could[name], weights=could["t"])
            spread = np.average((could[name] - centre) ** 2, weights=could["t"]) ** 0.5
            gaps = [
                (np.average(cell[name], weights=w) - centre) / spread for w in (cell["t"], weight)
            ]
            shown = balance.loc[(row.z, row.exposure, name), ["before", "after"]]
            assert shown.tolist() == pytest.approx(gaps)


def test_influence_is_about_what_leaving_the_cluster_out_changes(frame):
    data = frame.assign(y=frame["y"] + 30 * (frame["cluster"] == "h7"))
    formula = "y ~ z | exposure(cluster, measure='any') + x"
    results = phi.aipw(formula, data).fit()
    influential = results.diagnostics(3).influential
    first = influential.iloc[0]
    change = results.params - phi.aipw(formula, data[data["cluster"] != "h7"]).fit().params
    assert len(influential) == 3 and first["cluster"] == "h7"
    assert first["influence"] == pytest.approx(change[first["term"]], rel=0.1)
    assert first["in_std_errors"] == first["influence"] / results.bse[first["term"]]


def test_influence_follows_the_error_groups(frame):
    data = frame.assign(school=frame["cluster"].str[1:].astype(int) // 10 + 100)
    model = phi.aipw("y ~ z | exposure(cluster, measure='none') + x", data)
    results = model.fit(cov_kwds={"groups": "school"})
    influence = results.influence()
    assert sorted(influence.index) == sorted(set(data["school"]))
    assert (influence**2).sum().iloc[0] == pytest.approx(results.bse.iloc[0] ** 2, rel=0.05)
    assert "Most influential" in str(results.diagnostics())


def test_ols_claims_no_weighting(small_ols):
    found = small_ols.diagnostics()
    assert found.balance["after"].isna().all() and found.cells["min_propensity"].isna().all()
    assert "after" not in str(found) and "nan" not in str(found)


def test_no_covariates(small):
    found = phi.aipw("y ~ z | exposure(cluster)", small.data).fit().diagnostics()
    assert found.balance.empty and "imbalance" not in str(found)
