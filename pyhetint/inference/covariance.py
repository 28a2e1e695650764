"""Choosing a covariance estimator, and the two that are cross-products of influence values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhetint._types import Bools, Floats, Note
from pyhetint.errors import PyhetintError, check_choice, check_count
from pyhetint.estimation.components import Component, Form
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.scores import score
from pyhetint.inference.basis import Basis
from pyhetint.inference.bootstrap import bootstrap_covariance
from pyhetint.inference.efficiency_bound import Matching, bound_covariance

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_KEYWORDS = {
    "cluster": ("groups",),
    "score": ("groups",),
    "plugin": (),
    "matching": ("matches", "adjust", "reciprocal"),
    "bootstrap": ("groups", "replications"),
}
_ESTIMATORS = {
    "aipw": tuple(_KEYWORDS),
    "ipw": ("cluster", "score", "bootstrap"),
    "ols": ("cluster", "bootstrap"),
}
# With more than this share of all pairs of clusters linked, they are not weakly connected.
_DENSE = 0.1


@dataclass(frozen=True)
class Variance:
    """A ``cov_type`` with its keywords, other than ``groups``."""

    cov_type: str = "cluster"
    matches: int = 3
    adjust: bool = True
    reciprocal: str = "model"
    replications: int = 499

    @classmethod
    def read(cls, estimator: str, cov_type: str, cov_kwds: Mapping[str, Any]) -> Variance:
        check_choice("cov_type", cov_type, _KEYWORDS)
        if cov_type not in _ESTIMATORS[estimator]:
            listed = ", ".join(map(repr, _ESTIMATORS[estimator]))
            raise PyhetintError(f"cov_type={cov_type!r} is not for {estimator}. Use {listed}.")
        for keyword in cov_kwds.keys() - set(_KEYWORDS[cov_type]):
            taken = ", ".join(map(repr, _KEYWORDS[cov_type])) or "no keywords"
            why = ": it assumes independent errors" if keyword == "groups" else ""
            raise PyhetintError(
                f"cov_type={cov_type!r} cannot use {keyword!r} in cov_kwds{why}. It takes {taken}."
            )
        variance = cls(cov_type, **{k: v for k, v in cov_kwds.items() if k != "groups"})
        check_count("matches", variance.matches, 2)
        check_choice("adjust", variance.adjust, (True, False))
        check_count("replications", variance.replications, 20)
        check_choice("reciprocal", variance.reciprocal, ("model", "unbiased"))
        return variance

    def describe(self, estimator: str) -> str:
        kind = "" if self.adjust else "unadjusted "
        return {
            "cluster": f"cluster-robust ({'CR1' if estimator == 'ols' else 'CR2'})",
            "score": "variance of cluster scores",
            "plugin": "plug-in, errors assumed independent",
            "matching": f"matching ({self.matches} {kind}matches), errors assumed independent",
            "bootstrap": f"cluster bootstrap, {self.replications} replications",
        }[self.cov_type]


@dataclass(frozen=True, eq=False)
class Scored:
    """One fit's components, each with its position in a basis."""

    components: dict[Component, int]
    basis: Basis
    poor_overlap: Bools
    notes: tuple[Note, ...]

    def contrasts(self, forms: Sequence[Form]) -> Floats:
        rows = np.zeros((len(forms), len(self.components)))
        for row, form in zip(rows, forms, strict=True):
            for component, coefficient in form.items():
                row[self.components[component]] = coefficient
        return rows


def estimate_basis(fit: Fit, variance: Variance, components: Sequence[Component]) -> Scored:
    """Score the components and estimate their covariance."""
    cov_type, links, n_groups = variance.cov_type, _links(fit), fit.n_averaged_groups
    if links is not None and cov_type not in ("cluster", "score"):
        raise PyhetintError(
            f"cov_type={cov_type!r} takes clusters to be independent, but the network has ties "
            'between them. Use cov_type="cluster".'
        )
    scores = score(fit, components, plain=cov_type == "score")
    notes: list[Note] = []
    if cov_type == "bootstrap":
        covariance, notes = bootstrap_covariance(fit, components, variance.replications)
    elif cov_type in ("plugin", "matching"):
        matching = Matching(variance.matches, variance.adjust, variance.reciprocal == "unbiased")
        covariance = bound_covariance(fit, components, matching if cov_type == "matching" else None)
    else:
        covariance = scores.influence @ scores.influence.T
    if links is not None:
        covariance, notes = _add_links(covariance, scores.influence, links, n_groups)
    fixed_df = n_groups - 1.0 if fit.settings.estimator == "ols" else None
    if fixed_df and cov_type == "cluster":
        covariance *= n_groups / fixed_df
    index = {component: position for position, component in enumerate(components)}
    basis = Basis(
        scores.values,
        scores.influence,
        scores.loadings,
        covariance,
        fit.unit_group,
        n_groups,
        links,
        fixed_df,
    )
    return Scored(index, basis, scores.poor_overlap, tuple(notes))


def _links(fit: Fit) -> csr_array | None:
    """The pairs of error groups between which an averaged unit has a tie."""
    from scipy.sparse import csr_array

    sample = fit.sample
    if sample.ties is None:
        return None
    unit, neighbour = sample.ties.nonzero()
    own, other = fit.groups[sample.cluster[unit]], fit.groups[sample.cluster[neighbour]]
    crossing = (own != other) & sample.averaged[unit]
    if not crossing.any():
        return None
    pairs = own[crossing], other[crossing]
    ties = csr_array((np.ones(len(pairs[0])), pairs), shape=(fit.n_groups, fit.n_groups))
    return ((ties + ties.T) > 0).astype(float)


def _add_links(
    own: Floats, influence: Floats, links: csr_array, n_groups: int
) -> tuple[Floats, list[Note]]:
    """Add the covariances of linked clusters."""
    density = links.nnz / (n_groups * (n_groups - 1))
    text = f"Ties link {links.nnz // 2:,} pairs of clusters, whose covariance the errors include."
    if density > 0.5:
        raise PyhetintError(
            "Ties link most pairs of clusters, so no variance can be estimated. Choose clusters, "
            'or cov_kwds={"groups": ...}, that hold nearly all ties.'
        )
    if density > _DENSE:
        text += f" That is {density:.0%} of all pairs: too many for the errors to be reliable."
    notes = [Note(text, serious=density > _DENSE)]

    # Influence values sum to zero, which takes the links' share of all pairs off the variance.
    linked = (own + influence @ (links @ influence.T)) / (1 - density)
    sizes, axes = np.linalg.eigh(own)
    kept = sizes > 1e-12 * sizes.max()
    root = axes[:, kept] * np.sqrt(sizes[kept])
    inverse = axes[:, kept] / np.sqrt(sizes[kept])
    ratios, directions = np.linalg.eigh(inverse.T @ linked @ inverse)
    if (ratios > 0).all():
        return linked, notes
    text = "Where the links made a variance negative, it is that of independent clusters."
    root = root @ directions
    return root * np.where(ratios > 0, ratios, 1.0) @ root.T, [*notes, Note(text)]
