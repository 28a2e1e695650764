"""The paper's equations with loops and nothing shared with the package, to test it against.

Frames have the columns y, z, x, cluster and role. Covariates are x and, for each role, the
neighbours' mean of x.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import statsmodels.api as sm
from scipy import linalg, optimize, special


def read_units(frame):
    roles = sorted(frame.role.unique())
    units = []
    for _, members in frame.groupby("cluster"):
        members = [SimpleNamespace(**row) for row in members.to_dict("records")]
        for unit in members:
            others = [[o for o in members if o is not unit and o.role == r] for r in roles]
            unit.neighbours = others
            unit.sizes = tuple(len(group) for group in others)
            unit.cell = (unit.z, tuple(sum(o.z for o in group) for group in others))
            means = [np.mean([o.x for o in group]) if group else 0.0 for group in others]
            unit.covariates = [unit.x, *means, *(float(not group) for group in others)]
            units.append(unit)
    return units


def design(units, composition=True):
    """With one or two of each role, the curve in the composition is one logarithm."""
    sizes = [[*u.sizes, np.log1p(sum(u.sizes))] if composition else [] for u in units]
    return np.array([[1.0, *u.covariates, *own] for u, own in zip(units, sizes, strict=True)])


def whitened(matrix):
    return np.linalg.qr(matrix[:, independent_columns(matrix)])[0] * np.sqrt(len(matrix))


def independent_columns(matrix):
    kept = []
    for column in range(matrix.shape[1]):
        if np.linalg.matrix_rank(matrix[:, [*kept, column]], tol=1e-8) > len(kept):
            kept.append(column)
    return kept


def of_role(units, role):
    return [unit for unit in units if unit.role == role]


def treatment_chances(group, composition):
    """A logit, with one cluster's worth of ridge on what the composition adds to the covariates."""
    z, plain = np.array([u.z for u in group]), whitened(design(group, composition=False))
    if not composition:
        return sm.Logit(z, plain).fit(disp=0, tol=1e-13).predict()
    terms = whitened(design(group))
    ridge = (np.arange(terms.shape[1]) >= plain.shape[1]) * len(z) / len({u.cluster for u in group})

    def gradient(slopes):
        return terms.T @ (z - special.expit(terms @ slopes)) - ridge * slopes

    return special.expit(terms @ optimize.root(gradient, 0 * ridge, tol=1e-14).x)


def set_logit_propensities(units, composition=False):
    """Give each unit ``p``, its probability of every cell, by listing all assignments."""
    for role in {unit.role for unit in units}:
        group = of_role(units, role)
        for unit, chance in zip(group, treatment_chances(group, composition), strict=True):
            unit.chance = chance
    for unit in units:
        people = [unit, *itertools.chain(*unit.neighbours)]
        unit.p = {}
        for assignment in itertools.product((0, 1), repeat=len(people)):
            probability = 1.0
            for person, z in zip(people, assignment, strict=True):
                probability *= person.chance if z else 1 - person.chance
            rest = iter(assignment[1:])
            cell = (assignment[0], tuple(sum(itertools.islice(rest, n)) for n in unit.sizes))
            unit.p[cell] = unit.p.get(cell, 0.0) + probability


def set_multinomial_propensities(units, ridge=20.0):
    """Correct the logit's probabilities by a penalised multinomial logit over the seen cells."""
    set_logit_propensities(units, composition=True)
    for role in {unit.role for unit in units}:
        group = of_role(units, role)
        cells = sorted({unit.cell for unit in group})
        terms = whitened(design(group)[:, :-1])
        with np.errstate(divide="ignore"):
            offset = np.log([[unit.p.get(cell, 0.0) for cell in cells] for unit in group])
        seen = np.array([[unit.cell == cell for cell in cells] for unit in group])
        penalty = np.array([1e-7] + [ridge] * (terms.shape[1] - 1))[:, None]

        def fitted(flat, terms=terms, offset=offset):
            return special.softmax(offset + terms @ flat.reshape(terms.shape[1], -1), axis=1)

        def gradient(flat, terms=terms, seen=seen, penalty=penalty, fitted=fitted):
            shrink = penalty * flat.reshape(terms.shape[1], -1)
            shrink[0] += flat[: seen.shape[1]].sum()
            return (terms.T @ (seen - fitted(flat)) - shrink).ravel()

        root = optimize.root(gradient, np.zeros(terms.shape[1] * len(cells)), tol=1e-14).x
        assert np.abs(gradient(root)).max() < 1e-8
        for unit, row in zip(group, fitted(root), strict=True):
            unit.p = dict(zip(cells, row, strict=True))


def allows(unit, *cells):
    return all(g <= n for _, exposure in cells for g, n in zip(exposure, unit.sizes, strict=True))


def cell_mean(units, role, cell, population, *, normalize, augment=True, average="cluster"):
    """A cell's mean over the population, with its influence by cluster, plain and as in CR2."""
    inside = [unit for unit in of_role(units, role) if unit.cell == cell]
    terms = design(inside)
    kept = independent_columns(terms)
    terms, outcome = terms[:, kept], np.array([unit.y for unit in inside])
    slopes = np.linalg.lstsq(terms, outcome, rcond=None)[0] * augment
    residual = outcome - terms @ slopes

    count = {}
    for unit in population:
        count[unit.cluster] = count.get(unit.cluster, 0) + 1
    share = {
        id(u): 1 / count[u.cluster] / len(count) if average == "cluster" else 1 / len(population)
        for u in population
    }
    target = np.array([share[id(unit)] for unit in population])
    weight = np.array([share.get(id(unit), 0.0) / unit.p[cell] for unit in inside])
    weight = weight / weight.sum() if normalize else weight
    everyone = design(population)[:, kept]
    predicted = everyone @ slopes
    estimate = target @ predicted + weight @ residual

    plain, robust, squares = ({u.cluster: 0.0 for u in units} for _ in range(3))
    centre = target @ predicted if normalize else estimate
    for unit, t, mu in zip(population, target, predicted, strict=True):
        plain[unit.cluster] += t * (mu - centre)
        robust[unit.cluster] += t * (mu - centre)
    inverse = np.linalg.inv(terms.T @ terms)
    loading = weight + terms @ inverse @ (target @ everyone - weight @ terms)
    free = weight - terms @ inverse @ (weight @ terms)
    places = {
        cluster: [k for k, unit in enumerate(inside) if unit.cluster == cluster]
        for cluster in {unit.cluster for unit in inside}
    }
    heavy = normalize and max(weight[own].sum() for own in places.values()) >= 0.01
    for cluster, own in places.items():
        plain[cluster] += weight[own] @ (residual[own] - normalize * weight @ residual)
        hat = terms[own] @ inverse @ terms[own].T
        corrected = np.linalg.solve(linalg.sqrtm(np.eye(len(own)) - hat), residual[own])
        squares[cluster] += loading[own] @ loading[own]
        part = normalize * weight[own].sum()
        shared = loading[own] @ free[own] / np.sqrt(1 - len(own) / len(inside))
        centred = squares[cluster] - 2 * part * shared + part**2 * free @ free
        scale = np.sqrt(max(squares[cluster] / centred, 1)) if heavy and part else 1
        robust[cluster] += scale * (loading[own] @ corrected - part * weight @ residual)
    plain, robust, squares = (np.array(list(d.values())) for d in (plain, robust, squares))
    return SimpleNamespace(estimate=estimate, plain=plain, robust=robust, squares=squares)


def effect(units, role, first, second, **options):
    """A contrast of two cells: its estimate, both influences, and degrees of freedom."""
    population = [unit for unit in of_role(units, role) if allows(unit, first, second)]
    one, two = (cell_mean(units, role, cell, population, **options) for cell in (first, second))
    squares = one.squares + two.squares
    return SimpleNamespace(
        estimate=one.estimate - two.estimate,
        plain=one.plain - two.plain,
        robust=one.robust - two.robust,
        df=squares.sum() ** 2 / (squares**2).sum() - 1,
    )


def cells_of(row):
    """The two cells of a row of ``tidy()``."""
    if row.effect == "ADE":
        return (1, row.exposure), (0, row.exposure)
    return (row.z, row.exposure), (row.z, row.baseline)
