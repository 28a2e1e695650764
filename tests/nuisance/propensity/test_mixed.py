"""The random-intercept logit against R and against plain numerical integration."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize
from scipy.special import expit, log_expit, logsumexp

import pyhetint as phi
from pyhetint.nuisance.propensity.independent import OWN, TREATED
from pyhetint.nuisance.propensity.quadrature import RandomIntercept
from pyhetint.sample.strata import Cell

FORMULA = "y ~ z | exposure(cluster) + x"


def draw(sizes, deviation, seed):
    generator = np.random.default_rng(seed)
    cluster = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, noise = generator.normal(size=(2, len(cluster)))
    index = 0.6 * x - 0.3 + deviation * generator.normal(size=len(sizes))[cluster]
    z = 1 * (generator.random(len(x)) < expit(index))
    role = generator.choice(["a", "b"], len(x))
    return pd.DataFrame({"cluster": cluster, "role": role, "x": x, "z": z, "y": x + z + noise})


def printed(results):
    """The numbers in the model's note: the deviation, then the coefficients."""
    (note,) = (note for note in results.notes if "random intercept" in note)
    return np.array(re.findall(r" (-?\d[\d.]*(?:e[-+]\d+)?)[,.](?: |$)", note), dtype=float)


def mixed(formula, data, **options):
    return phi.ipw(formula, data, propensity="mixed", **options).fit()


def plain_fit(data, terms, weights=1.0):
    """The deviation and coefficients that maximise the likelihood on a fine grid."""
    grid = np.linspace(-7, 7, 141)
    members = pd.get_dummies(data.cluster).to_numpy(dtype=float)
    sign = 2 * data.z.to_numpy() - 1

    def cost(point):
        logs = log_expit(sign * (terms @ point[1:] + point[0] * grid[:, None])) @ members
        return -(weights * logsumexp(logs - grid[:, None] ** 2 / 2, axis=0)).sum()

    return optimize.minimize(cost, np.append(1.0, np.zeros(terms.shape[1]))).x


def test_inferference_and_lme4(reference_data):
    data = pd.read_csv(reference_data / "vaccinesim.csv")
    data["river"] = data.groupby("group").X2.transform("mean")
    results = mixed("Y ~ A | exposure(group) + river", data, normalize=False)
    np.testing.assert_allclose(printed(results), [0.646090, -0.731621, 0.200861], rtol=0, atol=1e-3)
    found = results.allocation([0.3, 0.45, 0.6])
    expected = pd.read_csv(reference_data / "vaccinesim.expected.csv")
    expected = expected[expected.propensity == "mixed"]
    np.testing.assert_allclose(found.params[expected.term], expected.estimate, rtol=0, atol=1e-3)
    np.testing.assert_allclose(found.bse[expected.term], expected.std_error, rtol=0.02)


def test_subsets_have_coefficients_of_their_own():
    data = draw(np.tile([1, 3, 6], 50), 1.0, seed=0)
    results = mixed("y ~ z | exposure(cluster, subsets=role) + x", data)
    terms = np.column_stack([(data.role == r) * each for r in "ab" for each in (1, data.x)])
    np.testing.assert_allclose(printed(results), plain_fit(data, terms), atol=2e-4)
    assert any(re.search("for a: Intercept .*, x .* for b: ", note) for note in results.notes)


def test_weights_count_clusters():
    data = draw([4] * 120, 1.0, seed=1).assign(w=lambda d: 1 + d.cluster % 3)
    expected = plain_fit(data, np.column_stack([data.x**0, data.x]), 1 + np.arange(120) % 3)
    np.testing.assert_allclose(printed(mixed(FORMULA, data, weights="w")), expected, atol=2e-4)


def test_a_neighbour_without_covariates_has_an_intercept_of_its_own():
    data = draw([4] * 120, 1.0, seed=2)
    data.loc[::6, "x"] = np.nan
    terms = np.column_stack([data.x.notna(), data.x.fillna(0), data.x.isna()]).astype(float)
    expected = plain_fit(data, terms)[:3]
    np.testing.assert_allclose(printed(mixed(FORMULA, data)), expected, atol=2e-4)


def test_coefficients_are_in_the_units_of_the_data():
    data = draw([4] * 120, 1.0, seed=3).assign(one=1.0, far=lambda d: 1e4 * d.x + 5e4)
    deviation, intercept, slope = printed(mixed(FORMULA, data))
    results = mixed("y ~ z | exposure(cluster) + one + far + x", data)
    expected = [deviation, intercept - 5 * slope, slope / 1e4]
    np.testing.assert_allclose(printed(results), expected, rtol=1e-4)
    assert any(", far " in note for note in results.notes)


@pytest.mark.parametrize(("terms", "count"), [("", 1), ("+ poly(x, 5)", 6), ("+ poly(x, 6)", 0)])
def test_up_to_six_coefficients_are_listed(terms, count):
    results = mixed(f"y ~ z | exposure(cluster) {terms}", draw([4] * 120, 1.0, seed=3))
    assert len(printed(results)) == 1 + count


def test_a_variance_of_zero():
    # One or two treated in every cluster of three vary less than independent draws would.
    data = draw([3] * 200, 0.0, seed=4)
    data = data[data.groupby("cluster").z.transform("sum").between(1, 2)]
    found, plain = mixed(FORMULA, data), phi.ipw(FORMULA, data, propensity="logit").fit()
    expected = [0, *smf.logit("z ~ x", data).fit(disp=0).params]
    np.testing.assert_allclose(printed(found), expected, atol=1e-5)
    np.testing.assert_allclose(found.params, plain.params, atol=1e-6)
    np.testing.assert_allclose(found.bse, plain.bse, rtol=1e-4)
    assert not any("converge" in note for note in found.notes)


def test_clusters_of_sixty():
    data = draw([60] * 40, 1.2, seed=5)
    results = mixed('y ~ z | exposure(cluster, measure="share", bins=[0, 0.4]) + x', data)
    expected = plain_fit(data, np.column_stack([data.x**0, data.x]))
    np.testing.assert_allclose(printed(results), expected, atol=2e-4)
    assert (abs(results.ade().params - 1) < 3 * results.ade().bse).all()


def integrated(sample, index, deviation, row, cells):
    """One row's probabilities of the cells, by adaptive quadrature over explicit convolutions."""
    if sample.ties is None:
        mates = (sample.cluster == sample.cluster[row]) & (np.arange(len(index)) != row)
    else:
        mates = sample.ties.toarray()[row] > 0

    def given(node):
        p, masses = expit(index + deviation * node), []
        for subset, edges in enumerate(sample.exposure_map.levels):
            mass = np.ones(1)
            for chance in p[mates & (sample.subset == subset)]:
                mass = np.convolve(mass, [1 - chance, chance])
            value = np.arange(len(mass))
            value = value / value[-1] if sample.exposure_map.measure == "share" else value
            masses.append(np.bincount(np.digitize(value, edges) - 1, mass, len(edges)))
        exposure = [np.prod([masses[k][g] for k, g in enumerate(c.exposure)]) for c in cells]
        own = [p[row] if cell.z else 1 - p[row] for cell in cells]
        return np.multiply(own, exposure) * np.exp(-(node**2) / 2) / np.sqrt(2 * np.pi)

    return integrate.quad_vec(given, -9, 9, epsabs=1e-11)[0]


@pytest.mark.parametrize("deviation", [0.0, 0.7, 4.0])
@pytest.mark.parametrize(
    ("sizes", "arguments"),
    [
        ([1, 3, 6], ", subsets=role"),
        ([3, 5, 9], ', measure="share", bins=[0, 0.5]'),
        ([4, 4, 6], ", network=edges, unit=id"),
        ([2, 3, 3], ', measure="none"'),
        ([60, 5, 60], ""),
    ],
)
def test_cell_probabilities(sizes, arguments, deviation):
    data = draw(sizes, 1.0, seed=6).rename_axis("id").reset_index()
    pairs = data.merge(data, on="cluster").query("id_x != id_y")
    edges = pairs[["id_x", "id_y"]].sample(frac=0.6, random_state=0)  # noqa: F841
    sample = phi.ipw(f"y ~ z | exposure(cluster{arguments})", data)._sample
    index = data.x.to_numpy()[sample.position]
    index[-2] = np.inf if sample.treatment[-2] else -np.inf
    shape = [len(levels) for levels in sample.exposure_map.levels]
    cells = [Cell(z, tuple(exposure)) for z, *exposure in np.ndindex(2, *shape)]
    model = RandomIntercept(sample, index, deviation)
    *table, observed, treated = model.cells(np.arange(sample.n_rows), [*cells, OWN, TREATED])
    for row in (0, sample.n_rows - 1):
        expected = integrated(sample, index, deviation, row, cells)
        own = cells.index(Cell(sample.treatment[row], tuple(sample.exposure[:, row])))
        np.testing.assert_allclose(np.array(table)[:, row], expected, rtol=1e-6, atol=1e-9)
        assert observed[row] == pytest.approx(expected[own], rel=1e-6)
        assert treated[row] == pytest.approx(expected[len(cells) // 2 :].sum(), rel=1e-6)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_errors_count_the_estimation_of_the_model(target):
    """A cluster's influence is the derivative of the estimate in that cluster's weight."""
    data = draw([3] * 150, 1.0, seed=7).assign(y=lambda d: d.y + 3, w=1.0)

    def fit(frame):
        return mixed(FORMULA, frame, weights="w", normalize=False).ade(target=target)

    table = fit(data)._estimates
    influence = table.contrasts @ table.basis.influence
    for cluster in (0, 1, 2):
        moved = fit(data.assign(w=1 + 1e-3 * (data.cluster == cluster)))
        slopes = (moved.params - table.values) / 1e-3
        np.testing.assert_allclose(influence[:, cluster], slopes, atol=2e-5)


def test_clusters_that_are_treated_whole_are_refused():
    data = draw([3] * 50, 0.0, seed=8).assign(z=lambda d: d.cluster % 2)
    with pytest.raises(phi.PyhetintError, match="no cluster has both"):
        mixed(FORMULA, data)


def test_separation_warns():
    data = draw([3] * 150, 1.0, seed=9)
    data["flag"] = data.z * (data.x > 1)
    with pytest.warns(phi.PyhetintWarning, match="Separation"):
        mixed(FORMULA + " + flag", data)
