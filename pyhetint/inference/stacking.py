"""Estimates from several fits as one set, their influence values lined up by error group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.plan import Term
from pyhetint.inference.basis import Basis, joint_floor
from pyhetint.inference.estimates import Estimates, Ratios
from pyhetint.inference.joint import Restrictions

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def stack_estimates(members: Mapping[str, Estimates], places: Sequence[Ints]) -> Estimates:
    """The members' effects end to end, labelled ``member.effect``.

    ``places`` gives, per member, the common number of each of its error groups.
    """
    from scipy.linalg import block_diag

    def named(name: str, term: Term) -> Term:
        return replace(term, label=f"{name}.{term.label}")

    each = list(members.values())
    ratios = None
    if any(estimates.ratios for estimates in each):
        parts = [estimates.as_ratios() for estimates in each]
        ratios = Ratios(
            np.concatenate([part.denominators for part in parts]),
            block_diag(*(part.contrasts for part in parts)),
        )
    return Estimates(
        "stack",
        (),
        tuple(named(name, term) for name, found in members.items() for term in found.terms),
        np.concatenate([estimates.values for estimates in each]),
        block_diag(*(estimates.contrasts for estimates in each)),
        stack_bases([estimates.basis for estimates in each], places),
        np.concatenate([estimates.n_clusters for estimates in each]),
        np.concatenate([estimates.omitted for estimates in each]),
        tuple((named(k, term), why) for k, found in members.items() for term, why in found.skipped),
        ratios=ratios,
        degrees_from=tuple(each),
    )


def stack_restrictions(
    null: str, each: Sequence[Restrictions], places: Sequence[Ints]
) -> Restrictions:
    """The hypothesis that all the members' restrictions hold."""
    from scipy.linalg import block_diag

    return Restrictions(
        null,
        stack_bases([restrictions.basis for restrictions in each], places),
        block_diag(*(restrictions.contrasts for restrictions in each)),
        np.concatenate([restrictions.gaps for restrictions in each]),
    )


def stack_bases(bases: Sequence[Basis], places: Sequence[Ints]) -> Basis:
    """One basis of all the averages. Each member's block of the covariance stays its own."""
    named = max(int(place.max()) for place in places) + 1
    # Neighbours without a cluster id have error groups too, which come after those with an id.
    places = [
        np.r_[place, named + np.arange(basis.influence.shape[1] - len(place))]
        for basis, place in zip(bases, places, strict=True)
    ]
    length = max(int(place.max()) for place in places) + 1
    ends = np.cumsum([len(basis.values) for basis in bases])
    blocks = [slice(end - len(basis.values), end) for basis, end in zip(bases, ends, strict=True)]
    influence = np.zeros((ends[-1], length))
    for basis, block, place in zip(bases, blocks, places, strict=True):
        influence[block, place] = basis.influence
    # A unit's outcomes count as different units of one group, which the degrees of freedom need.
    groups = np.concatenate([place[b.unit_group] for b, place in zip(bases, places, strict=True)])
    fixed = [basis.fixed_df for basis in bases if basis.fixed_df is not None]
    stacked = Basis(
        values=np.concatenate([basis.values for basis in bases]),
        influence=influence,
        loadings=_diagonal([basis.loadings for basis in bases]),
        covariance=None,
        unit_group=groups,
        n_groups=int(np.count_nonzero(np.bincount(groups))),
        links=_all_links(bases, places, length),
        fixed_df=min(fixed) if len(fixed) == len(bases) else None,
        floor=joint_floor(bases),
    )
    covariance = stacked.covariance_from(influence)
    for basis, block in zip(bases, blocks, strict=True):
        # A floor belongs to its own member, and has no part in the covariances between them.
        own = basis.matrix if basis.floor is None else basis.matrix - basis.floor
        scale = _rescaling(covariance[block, block], own)
        covariance[block] = scale @ covariance[block]
        covariance[:, block] = covariance[:, block] @ scale.T
        covariance[block, block] = basis.matrix
    return replace(stacked, covariance=covariance)


def _diagonal(blocks: Sequence[csr_array]) -> csr_array:
    """The block-diagonal matrix, without the detour through coordinates that scipy takes."""
    from scipy.sparse import csr_array

    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    data = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([b.indices + start for b, start in zip(blocks, starts, strict=False)])
    return csr_array((data, columns, lengths.cumsum()), shape=(len(lengths) - 1, starts[-1]))


def _all_links(bases: Sequence[Basis], places: Sequence[Ints], length: int) -> csr_array | None:
    """The kernel between error groups: two covary if they do in some member."""
    from scipy.sparse import csr_array

    kernels = []
    for basis, place in zip(bases, places, strict=True):
        if basis.links is not None:
            links = basis.links.tocoo()
            pairs = place[links.row], place[links.col]
            kernels.append(csr_array((links.data, pairs), shape=(length, length)))
    return reduce(lambda first, second: first.maximum(second), kernels) if kernels else None


def _rescaling(products: Floats, own: Floats) -> Floats:
    """The matrix that takes influence values with these ``products`` to a fit's ``own`` covariance.

    It is the identity for the default variance, and a number for that of OLS. For a variance that
    is not made of influence values, such as the bootstrap's, it keeps the whole matrix positive.
    """
    factor = np.trace(own) / np.trace(products) if np.trace(products) > 0 else 1.0
    if np.allclose(factor * products, own, rtol=1e-9, atol=1e-12 * np.abs(own).max()):
        return np.sqrt(factor) * np.eye(len(own))
    spread = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    scale = np.outer(spread, spread)
    return spread[:, None] * (_power(own / scale, 0.5) @ _power(products / scale, -0.5)) / spread


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
