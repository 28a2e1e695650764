"""What the estimator asks of a propensity model and of an outcome model.

A model fits every stratum of a `Task` and returns one fit per stratum. A fit's arrays run over
that stratum's units. Classes that inherit from a protocol get its default answers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.strata import Cell, Stratum


@dataclass(frozen=True, eq=False)
class Task:
    """What a model is fitted to.

    Attributes
    ----------
    matrix
        This model's terms.
    min_clusters
        A cell with fewer clusters is *thin*: no effect rests on it alone.
    folds, seed, n_jobs, progress, groups
        For cross-fitted models. Clusters of one error group share a fold.
    """

    sample: Sample
    strata: tuple[Stratum, ...]
    matrix: ModelMatrix
    min_clusters: int = 5
    folds: int = 5
    seed: int = 0
    n_jobs: int = 1
    progress: bool | str = False
    groups: Ints | None = None


class PropensityFit(Protocol):
    """The probabilities of one stratum's cells: the paper's p(z, g | X)."""

    @property
    def observed(self) -> Floats:
        """Each unit's probability of the cell that it is in."""

    def probability(self, cell: Cell) -> Floats | None:
        """Each unit's probability of an observed cell; ``None`` if the model cannot tell."""

    def treated(self) -> Floats:
        """Each unit's probability of being treated."""

    def allows(self, cell: Cell) -> Bools | None:
        """The units that a known design can put in a cell; ``None`` if composition decides."""
        return None

    def within_cell(self) -> Floats | None:
        """Each unit's probability of its own counts of treated neighbours, given its cell.

        ``None`` if the model cannot tell.
        """
        return None

    @property
    def always_counted(self) -> bool:
        """Whether the errors of ``aipw`` count `influence` too, whatever the outcome model."""
        return False

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats | None:
        """Each cluster's influence, through this model's estimation, on some statistic.

        The arguments are the statistic's derivatives in ``log(observed)`` and in
        ``log(treated())``. ``None`` treats the probabilities as known.
        """
        return None

    def exposure_influence(self, by_exposure: Floats) -> Floats | None:
        """As `influence`, for derivatives in each unit's log probability of its given exposure."""
        return self.influence(by_exposure, None) if self.always_counted else None


class OutcomeFit(Protocol):
    """The mean outcomes of one stratum: the paper's mu(z, g | X)."""

    def predict(self, cell: Cell) -> Floats:
        """Each unit's mean outcome in a cell, seen or not, of an own treatment that was seen.

        The array is new: the caller may overwrite it.
        """

    def prediction(self, cell: Cell) -> Affine:
        """`predict`, as slopes on the terms where the model has any."""
        return Affine.of(self.predict(cell))

    def residuals(self, groups: Ints) -> Floats | None:
        """Each unit's residual, corrected for the leverage of its error group.

        ``None`` marks a fit that is held fixed in the variance, such as a cross-fitted one.
        """
        return None

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        """The derivative of the cells' sum of ``imbalance @ predict(cell)`` in the outcomes.

        It is zero outside a slice of units. The array is new, and has the imbalances' lines.
        """
        return slice(0, 0), Imbalance.sum(imbalances.values()).total()[..., :0]

    def loadings_near(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats, float]:
        """`loadings` on a slice that holds the cells, and the sum of their squares outside it."""
        return (*self.loadings(imbalances), 0.0)

    def on_trend(self, cell: Cell) -> bool:
        """Whether the cell is one of those whose predictions are, per arm, affine in exposure."""
        return False

    def alternatives(self) -> list[OutcomeFit]:
        """Changes to the predictions that fit the observed units as well, given fixed effects."""
        return []


class PropensityModel(Protocol):
    @property
    def description(self) -> str:
        """A few words for the summary."""

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]: ...


class OutcomeModel(Protocol):
    @property
    def description(self) -> str:
        """A few words for the summary."""

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]: ...
