"""The outcome model behind a line: the fit's own, unless the line needs another.

In sparse cells, or among many neighbours, the weights cannot be relied on. The probability of one
count among dozens varies so much with the covariates that its inverse barely has a variance, and
even thousands of clusters are too few to balance by it. But the treatment and the exposure that the
propensity *expects* are just a few numbers, and carry nearly all the confounding. As further
covariates they leave a right outcome model right, and a wrong one with little for weights to do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.linear.line import Cloud
from pyhetint.estimation.scoring.within_bins import is_coarse
from pyhetint.nuisance.outcome.cell_fits import RegressionFit
from pyhetint.nuisance.outcome.common import Corrected, WithCommon
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.propensity.counts import axes_of
from pyhetint.nuisance.propensity.unit_logits import fit_unit_logits
from pyhetint.nuisance.protocols import OutcomeModel, Task

# A cell is small when it has fewer error groups than this.
SMALL = 30
# Units have many neighbours when they average more than this.
_MANY = 5


@dataclass(frozen=True)
class Refit:
    """Another outcome model, which may also control for what the propensity expects."""

    model: OutcomeModel
    controlled: bool = False

    def task(self, fit: Fit) -> Task:
        """What the model is fitted to."""
        if not self.controlled:
            return fit.outcome_task
        return fit.strata[0].memo.once(_controlled, lambda: _controlled(fit))

    def applied(self, fit: Fit) -> Fit:
        """The fit with this model and its terms, which a curve within a level must share."""
        settings = replace(fit.settings, outcome=self.model)
        return replace(fit, settings=settings, outcome_task=self.task(fit))

    def strata(self, fit: Fit) -> dict[FittedStratum, FittedStratum]:
        """Each stratum as it would be with this model, which is fitted only once."""

        def refit() -> list[FittedStratum]:
            outcomes, _ = self.model.fit(self.task(fit))
            return [replace(f, outcome=o) for f, o in zip(fit.strata, outcomes, strict=True)]

        return dict(zip(fit.strata, fit.strata[0].memo.once(self, refit), strict=True))

    def note(self, fit: Fit) -> Note:
        if not self.controlled:
            return Note(f"These coefficients are from the regression on {self.model.description}.")
        slopes = ""
        if isinstance(self.model, RegressionModel) and self.model != fit.settings.outcome:
            shared = self.model.pooled
            slopes = " shares its slopes among them and" if shared else " has slopes by cell and"
        return Note(
            f"The cells are sparse or the neighbours many, so the line's outcome model{slopes} "
            "also controls for the treatment and the exposure that the propensity expects."
        )


def refit_for(fit: Fit, clouds: Sequence[Cloud], regression: OutcomeModel | None) -> Refit | None:
    """``None`` where the fit's own model serves, or cannot be fitted again."""
    if regression is not None:
        return Refit(regression)
    model = fit.settings.outcome
    if not isinstance(model, RegressionModel):
        return None
    sparse = sum(float(cloud.pi.seen.sum(axis=0) @ cloud.pi.sparse) for cloud in clouds)
    if not ((sparse > 0.5 and _has_covariates(fit)) or among_many(fit, clouds)):
        return None
    if not all(map(_is_unique_regression, fit.strata)):
        return None
    # Within a level the count follows the expected one, and by a slope of that level's own.
    pooled = mostly_small(clouds) or (model.pooled and not is_coarse(fit))
    return Refit(replace(model, pooled=pooled), controlled=True)


def mostly_small(clouds: Sequence[Cloud]) -> bool:
    """Whether most of the weight is in small cells of sparse classes."""
    weight = 0.0
    for pi in (cloud.pi for cloud in clouds):
        small = np.array([count < SMALL for count in pi.fitted.support.values()])
        weight += float(small @ pi.seen @ pi.sparse)
    return weight > 0.5


def among_many(fit: Fit, clouds: Sequence[Cloud]) -> bool:
    """Whether the units have many neighbours, and unequal probabilities of treatment."""
    neighbours = 0.0
    for pi in (cloud.pi for cloud in clouds):
        stratum = pi.fitted.stratum
        neighbours += stratum.compositions.sum(axis=0) @ stratum.composition_totals(pi.weights)
    return round(neighbours, 6) > _MANY and _unequal(fit)


def _has_covariates(fit: Fit) -> bool:
    matrix = fit.propensity_task.matrix
    return bool(matrix.names or matrix.absorbed) or _unequal(fit)


def _unequal(fit: Fit) -> bool:
    """Whether anything but their compositions sets the units' probabilities apart."""
    for fitted in fit.strata:
        assert fitted.propensity is not None
        treated, composition = fitted.propensity.treated(), fitted.stratum.composition
        example = np.empty(composition.max() + 1)
        example[composition] = treated
        if not np.allclose(treated, example[composition]):
            return True
    return False


def _is_unique_regression(fitted: FittedStratum) -> bool:
    """A fit with alternatives must stay, as those show what the fixed effects leave open."""
    regression = isinstance(fitted.outcome, RegressionFit | WithCommon | Corrected)
    return regression and not fitted.outcome.alternatives()


def _controlled(fit: Fit) -> Task:
    """The outcome model's task, with what the propensity expects among its terms."""
    task, expected = fit.outcome_task, _expected(fit)
    names = (*task.matrix.names, *(f"expected {k}" for k in range(len(expected))))
    values = np.vstack([task.matrix.values, expected])
    return replace(task, matrix=replace(task.matrix, values=values, names=names))


def _expected(fit: Fit) -> Floats:
    """Lines by rows: the probability of treatment, then the expected exposure on each axis."""
    sample = fit.sample
    if sample.exposure_map.given:
        return np.array([fit_unit_logits(fit.propensity_task).probability, _expected_given(fit)])
    treated = np.zeros(sample.n_rows)
    if len(fit.unit_group) < sample.n_rows:
        # The propensity says nothing of rows that only serve as neighbours.
        treated = fit_unit_logits(fit.propensity_task).probability
    for fitted in fit.strata:
        assert fitted.propensity is not None
        treated[fitted.stratum.rows] = fitted.propensity.treated()
    share = sample.exposure_map.measure == "share"
    counts = [axis.total(treated) / np.maximum(axis.sizes * share, 1) for axis in axes_of(sample)]
    return np.array([treated, *counts])


def _expected_given(fit: Fit) -> Floats:
    """A given exposure's least-squares fit on the propensity's terms."""
    sample, expected = fit.sample, np.zeros(fit.sample.n_rows)
    for stratum in (fitted.stratum for fitted in fit.strata):
        terms = stratum.terms(fit.propensity_task.matrix)
        given = sample.exposure_map.levels[0][sample.exposure[0, stratum.rows]]
        slopes = np.linalg.lstsq(terms @ terms.T, terms @ (given - given.mean()), rcond=None)[0]
        expected[stratum.rows] = slopes @ terms
    return expected
