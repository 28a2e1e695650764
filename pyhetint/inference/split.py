"""The paper's sample splitting: each side of an equality is estimated on its own half."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyhetint.errors import SupportError
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.support import Support
from pyhetint.inference.basis import Basis, joint_floor
from pyhetint.inference.covariance import Variance, estimate_basis
from pyhetint.inference.joint import JointTest, Restrictions


def fit_halves(fit: Fit, seed: int) -> list[Support]:
    if fit.sample.ties_cross_clusters:
        raise SupportError('Ties between clusters keep the halves dependent. Use method="wald".')
    shuffled = np.random.default_rng(seed).permutation(fit.n_groups)
    return [Support(fit.recipe.fit(groups)) for groups in np.array_split(shuffled, 2)]


def split_test(halves: list[Support], variance: Variance, null: Null) -> JointTest:
    """The Wald test of the equalities that have support in both halves."""
    equalities = [
        sides
        for sides in null.equalities
        if all(half.carries(c) for half, side in zip(halves, sides, strict=True) for c in side)
    ]
    if not equalities:
        raise SupportError('Half the clusters are too few for this test. Use method="wald".')

    bases, contrasts = [], []
    for half, sign, forms in zip(halves, (1, -1), zip(*equalities, strict=True), strict=True):
        components = list(dict.fromkeys(component for form in forms for component in form))
        scored = estimate_basis(half.fit, variance.linked(half.fit), components)
        bases.append(scored.basis)
        contrasts.append(sign * scored.contrasts(forms))
    basis, joined = _side_by_side(*bases), np.hstack(contrasts)
    text = null.text
    if lost := len(null.equalities) - len(equalities):
        text += f" ({lost} of {len(null.equalities)} restrictions lack support in a half)"
    test = Restrictions(text, basis, joined, joined @ basis.values).wald()
    return replace(test, method="split")


def _side_by_side(first: Basis, second: Basis) -> Basis:
    """Two independent bases as one, whose contrasts are the two halves' end to end."""
    from scipy import linalg, sparse

    return Basis(
        np.concatenate([first.values, second.values]),
        linalg.block_diag(first.influence, second.influence),
        sparse.csr_array(sparse.block_diag([first.loadings, second.loadings])),
        linalg.block_diag(first.matrix, second.matrix),
        np.concatenate([first.unit_group, second.unit_group + first.influence.shape[1]]),
        first.n_groups + second.n_groups,
        fixed_df=first.fixed_df,
        floor=joint_floor([first, second]),
    )
