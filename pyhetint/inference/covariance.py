"""Choosing a covariance estimator, and applying it to scored components."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Note
from pyhetint.errors import PyhetintError, check_choice, check_count, plural
from pyhetint.estimation.components import Component, Form
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.scoring.scores import score
from pyhetint.formula import habits
from pyhetint.inference.basis import Basis
from pyhetint.inference.bootstrap import bootstrap_covariance
from pyhetint.inference.efficiency_bound import Matching, bound_covariance
from pyhetint.inference.links import Links, crossing_links, network_links, spatial_links
from pyhetint.sample.arrays import Sample
from pyhetint.sample.exposure.nearby import read_points
from pyhetint.sample.source import Source

_KEYWORDS = {
    "cluster": ("groups",),
    "score": ("groups",),
    "plugin": (),
    "matching": ("matches", "adjust", "reciprocal"),
    "bootstrap": ("groups", "replications"),
    "hac": ("groups", "steps", "kernel"),
    "conley": ("groups", "coords", "cutoff", "metric", "kernel"),
}
_COLUMNS = ("groups", "coords")
_ESTIMATORS = {
    "aipw": tuple(_KEYWORDS),
    "ipw": ("cluster", "score", "bootstrap", "hac", "conley"),
    "ols": ("cluster", "bootstrap", "hac", "conley"),
}


@dataclass(frozen=True, eq=False)
class Variance:
    """A ``cov_type`` with its keywords, other than ``groups``. `linked` adds one fit's links.

    ``points`` holds the ``coords`` of the caller's rows.
    """

    cov_type: str = "cluster"
    matches: int = 3
    adjust: bool = True
    reciprocal: str = "model"
    replications: int = 499
    steps: int | None = None
    kernel: str = "uniform"
    cutoff: float = 0.0
    metric: str = "haversine"
    points: Floats | None = None
    links: Links | None = None

    @classmethod
    def read(
        cls,
        estimator: str,
        cov_type: str,
        cov_kwds: Mapping[str, Any],
        source: Source,
        sample: Sample,
    ) -> Variance:
        """Check the options. With nothing to cluster by, ``"cluster"`` becomes ``"hac"``."""
        if remedy := habits.for_cov_type(cov_type):
            raise PyhetintError(f"cov_type={cov_type!r} is not known. {remedy}")
        check_choice("cov_type", cov_type, _KEYWORDS)
        networked = sample.ties is not None
        alone = not sample.clustered and cov_kwds.get("groups") is None
        if cov_type == "cluster" and alone and networked:
            cov_type = "hac"
        if cov_type == "hac" and not networked:
            raise PyhetintError(
                'cov_type="hac" follows the ties of a network. Give network= in exposure(), or use '
                'cov_type="conley" with coordinates.'
            )
        if cov_type not in _ESTIMATORS[estimator]:
            listed = ", ".join(map(repr, _ESTIMATORS[estimator]))
            raise PyhetintError(f"cov_type={cov_type!r} is not for {estimator}. Use {listed}.")
        for keyword in cov_kwds.keys() - set(_KEYWORDS[cov_type]):
            taken = ", ".join(map(repr, _KEYWORDS[cov_type])) or "no keywords"
            why = ": it assumes independent errors" if keyword == "groups" else ""
            raise PyhetintError(
                f"cov_type={cov_type!r} cannot use {keyword!r} in cov_kwds{why}. It takes {taken}."
            )
        variance = cls(cov_type, **{k: v for k, v in cov_kwds.items() if k not in _COLUMNS})
        check_count("matches", variance.matches, 2)
        check_choice("adjust", variance.adjust, (True, False))
        check_count("replications", variance.replications, 20)
        check_choice("reciprocal", variance.reciprocal, ("model", "unbiased"))
        check_choice("kernel", variance.kernel, ("uniform", "bartlett"))
        if variance.steps is not None:
            check_count("steps", variance.steps, 0)
        if cov_type == "conley":
            return variance._located(cov_kwds.get("coords"), source, sample)
        return variance

    def _located(self, coords: Any, source: Source, sample: Sample) -> Variance:
        check_choice("metric", self.metric, ("haversine", "euclidean"))
        cutoff: Any = self.cutoff
        real = isinstance(cutoff, numbers.Real) and not isinstance(cutoff, bool)
        if coords is None or not (real and 0 < cutoff < np.inf):
            raise PyhetintError(
                'cov_type="conley" needs coordinates and a cutoff above 0, such as cov_kwds='
                '{"coords": ["lat", "lon"], "cutoff": 20} for 20 km.'
            )
        if getattr(coords, "ndim", 1) == 2:
            coords = [column for _, column in pd.DataFrame(coords).items()]
            if not isinstance(coords[0].name, str):
                coords = [column.to_numpy() for column in coords]
        required = np.zeros(len(source.table), dtype=bool)
        required[sample.position[sample.averaged]] = True
        points = read_points(source.table, coords, self.metric, required)
        return replace(self, cutoff=float(cutoff), points=points)

    def linked(self, fit: Fit) -> Variance:
        """The same estimator, with the pairs of a fit's error groups that it lets covary."""
        bartlett = self.kernel == "bartlett"
        if self.cov_type == "hac":
            return replace(self, links=network_links(fit, self.steps, bartlett))
        if self.points is not None:
            links = spatial_links(fit, self.points, self.cutoff, self.metric, bartlett)
            return replace(self, links=links)
        links = crossing_links(fit)
        if links.kernel is not None and self.cov_type not in ("cluster", "score"):
            what = "clusters" if fit.sample.clustered else "units"
            raise PyhetintError(
                f"cov_type={self.cov_type!r} takes {what} to be independent, but the network has "
                'ties between them. Use the default cov_type, or "hac".'
            )
        return replace(self, links=links)

    def describe(self, estimator: str) -> str:
        if self.cov_type == "hac":
            steps = self.links.steps if self.links else self.steps
            return f"network HAC, {self.kernel} kernel over {plural(steps or 0, 'tie')}"
        if self.cov_type == "conley":
            unit = " km" * (self.metric == "haversine")
            return f"Conley's spatial HAC, {self.kernel} kernel over {self.cutoff:g}{unit}"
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
    cov_type, n_groups = variance.cov_type, fit.n_averaged_groups
    links = variance.links or variance.linked(fit).links
    assert links is not None
    scores = score(fit, components, plain=cov_type == "score")
    influence, notes = scores.influence, list(links.notes)
    ols = fit.settings.estimator == "ols"
    # Influence values sum to zero, which takes the links' share of all pairs off the variance.
    scale = 1 / (1 - links.density)
    if ols and cov_type != "bootstrap":
        scale *= n_groups / max(n_groups - 1, 1)
    if scale != 1:
        influence *= np.sqrt(scale)

    covariance = None
    if cov_type == "bootstrap":
        covariance, notes = bootstrap_covariance(fit, components, variance.replications)
    elif cov_type in ("plugin", "matching"):
        matching = Matching(variance.matches, variance.adjust, variance.reciprocal == "unbiased")
        covariance = bound_covariance(fit, components, matching if cov_type == "matching" else None)
    if covariance is not None and scores.floor is not None:
        covariance = covariance + scores.floor
    index = {component: position for position, component in enumerate(components)}
    basis = Basis(
        scores.values,
        influence,
        scores.loadings,
        covariance,
        fit.unit_group,
        n_groups,
        links.kernel,
        n_groups - 1.0 if ols and links.kernel is None else None,
        tuple(components),
        scores.floor,
    )
    return Scored(index, basis, scores.poor_overlap, (*notes, *scores.notes))
