"""The package against the plain implementation of the paper's equations."""

import numpy as np
import pytest

import pyhetint as phi
from tests import plain

FORMULA = "y ~ z | exposure(cluster, subsets=role) + x + mean(x, by=role)"
SIZES = {"equal": (400, 2, 2), "varying": (900, (1, 2), (1, 2))}
PROPENSITIES = {
    "logit": plain.set_logit_propensities,
    "multinomial": plain.set_multinomial_propensities,
}


@pytest.fixture(scope="module", params=[(s, p) for s in SIZES for p in PROPENSITIES], ids="-".join)
def case(request):
    sizes, propensity = request.param
    clusters, children, parents = SIZES[sizes]
    design = phi.simulate.households(
        clusters, children=children, parents=parents, contagion=0.5, correlation=0.3, seed=3
    )
    data = design.data.sample(frac=1, random_state=0)
    units = plain.read_units(data)
    PROPENSITIES[propensity](units)
    return data, units, propensity


def expected(results, units, **options):
    rows = list(results.tidy().itertuples())
    assert len(rows) == 32
    return [plain.effect(units, row.subset, *plain.cells_of(row), **options) for row in rows]


@pytest.mark.parametrize(("normalize", "average"), [(True, "cluster"), (False, "unit")])
def test_aipw_with_default_inference(case, normalize, average):
    data, units, propensity = case
    options = {"normalize": normalize, "average": average}
    results = phi.aipw(FORMULA, data, propensity=propensity, **options).fit()
    assert not [note for note in results.notes if "Outcome model" in note]
    effects = expected(results, units, **options)
    influence = np.array([effect.robust for effect in effects])
    np.testing.assert_allclose(results.params, [e.estimate for e in effects], rtol=0, atol=1e-8)
    np.testing.assert_allclose(results.cov_params(), influence @ influence.T, rtol=0, atol=1e-8)
    np.testing.assert_allclose(results.df, [max(e.df, 1) for e in effects], rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "normalize"), [("aipw", False), ("ipw", False), ("ipw", True)]
)
def test_the_printed_equation_and_its_score_variance(case, estimator, normalize):
    data, units, propensity = case
    model = getattr(phi, estimator)(FORMULA, data, propensity=propensity, normalize=normalize)
    results = model.fit(cov_type="score")
    effects = expected(results, units, normalize=normalize, augment=estimator == "aipw")
    errors = [np.linalg.norm(effect.plain) for effect in effects]
    np.testing.assert_allclose(results.params, [e.estimate for e in effects], rtol=0, atol=1e-8)
    np.testing.assert_allclose(results.bse, errors, rtol=0, atol=1e-8)
