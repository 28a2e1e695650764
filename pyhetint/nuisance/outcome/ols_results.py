"""The usual spillover regression, as an outcome model that is used without weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.numerics.standardize import inverse_root, standardize
from pyhetint.sample.levels import exposure_name
from pyhetint.sample.strata import Cell, Stratum, name_cell

SPECS = {
    "interacted": "treatment * exposure + covariates",
    "additive": "treatment + exposure + covariates",
    "saturated": "one dummy per cell + covariates",
    "full": "treatment * (exposure + covariates)",
}


@dataclass(frozen=True, eq=False)
class _Regressors:
    """One subset's regressors: those that a cell sets, then the covariates."""

    stratum: Stratum
    spec: str
    covariates: Floats

    def of_cell(self, cell: Cell) -> Floats:
        if self.spec == "saturated":
            # An unseen cell has no dummy, and gets the average of its arm's.
            seen = cell in self.stratum.cells
            hits = np.array([c == cell if seen else c.z == cell.z for c in self.stratum.cells])
            return hits / hits.sum()
        exposure = self.stratum.exposure_values(cell)
        products = () if self.spec == "additive" else cell.z * exposure
        return np.array([1.0, cell.z, *exposure, *products])

    def covariate_factors(self, z: Floats | int) -> list[Any]:
        return [1, z] if self.spec == "full" else [1]

    def observed(self) -> Floats:
        stratum = self.stratum
        by_cell = np.column_stack([self.of_cell(cell) for cell in stratum.cells])
        factors = self.covariate_factors(stratum.sample.treatment[stratum.rows].astype(float))
        return np.vstack([by_cell[:, stratum.cell], *(f * self.covariates for f in factors)])

    def names(self, treatment: str, covariates: tuple[str, ...]) -> list[str]:
        sample = self.stratum.sample
        if self.spec == "saturated":
            names = [name_cell(sample, cell) for cell in self.stratum.cells]
        else:
            subsets = sample.subset_names[: len(sample.exposure)]
            exposure = [exposure_name(name) for name in subsets]
            products = [f"{treatment}:{name}" for name in exposure if self.spec != "additive"]
            names = ["Intercept", treatment, *exposure, *products]
        names += [*covariates, *(f"{treatment}:{x}" for x in covariates if self.spec == "full")]
        subset = sample.subset_names[self.stratum.subset]
        return [f"{subset}:{name}" if subset else name for name in names]


class _OlsFit(OutcomeFit):
    def __init__(self, stratum: Stratum, task: Task, spec: str, fits: list[_OlsFit]) -> None:
        from statsmodels.regression.linear_model import WLS

        self.stratum, self._fits = stratum, fits
        covariates = standardize(task.matrix.values.take(stratum.rows, axis=1))
        self._regressors = _Regressors(stratum, spec, covariates)
        matrix = self._regressors.observed()
        kept, _ = inverse_root(matrix @ matrix.T)
        if len(kept) >= len(stratum):
            raise DataError(
                f"The regression{stratum.where} has {len(kept)} terms for {len(stratum)} rows. "
                "Use fewer covariates, or leave this subset out with focal=."
            )
        weights = 1.0 if stratum.weights is None else stratum.weights
        result = WLS(stratum.outcome, matrix[kept].T, weights, hasconst=True).fit()
        self.rank, self._residual = len(kept), result.resid
        self._coefficients = np.zeros(len(matrix))
        self._coefficients[kept] = result.params
        self._sensitivity = np.zeros_like(matrix)
        self._sensitivity[kept] = result.normalized_cov_params @ matrix[kept] * weights

    def predict(self, cell: Cell) -> Floats:
        fixed, regressors = self._regressors.of_cell(cell), self._regressors
        factors = regressors.covariate_factors(cell.z)
        slopes = np.dot(factors, self._coefficients[len(fixed) :].reshape(len(factors), -1))
        return fixed @ self._coefficients[: len(fixed)] + slopes @ regressors.covariates

    def loadings(self, cell: Cell, imbalance: Floats) -> tuple[slice, Floats]:
        regressors = self._regressors
        covariates = np.outer(
            regressors.covariate_factors(cell.z), regressors.covariates @ imbalance
        )
        gap = np.concatenate([imbalance.sum() * regressors.of_cell(cell), covariates.ravel()])
        return slice(0, len(self.stratum)), gap @ self._sensitivity

    def residuals(self, groups: Ints) -> Floats:
        """Scaled by statsmodels' correction for rows and terms; the caller corrects for groups."""
        rows, rank = sum(len(f.stratum) for f in self._fits), sum(f.rank for f in self._fits)
        return self._residual * np.sqrt((rows - 1) / (rows - rank))


@dataclass(frozen=True)
class OlsModel:
    """Least squares with every coefficient specific to a subset."""

    spec: str

    @property
    def description(self) -> str:
        return SPECS[self.spec]

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits: list[_OlsFit] = []
        fits.extend([_OlsFit(stratum, task, self.spec, fits) for stratum in task.strata])
        return list(fits), []

    def regression(self, task: Task, groups: Ints, names: tuple[str, str], index: Any) -> Any:
        """The same fit as one statsmodels regression, in the data's units and row order.

        ``groups`` has a code per sample row; ``names`` are the outcome's and the treatment's.
        """
        import pandas as pd
        from scipy.linalg import block_diag
        from statsmodels.regression.linear_model import OLS, WLS

        sample, blocks, columns = task.sample, [], []
        for stratum in task.strata:
            values = task.matrix.values.take(stratum.rows, axis=1)
            centred = values - values.mean(axis=1, keepdims=True)
            centred[np.ptp(values, axis=1) == 0] = 0.0
            conditioned = _Regressors(stratum, self.spec, centred).observed()
            kept, _ = inverse_root(conditioned @ conditioned.T)
            regressors = _Regressors(stratum, self.spec, values)
            blocks.append(regressors.observed()[kept].T)
            columns += np.take(regressors.names(names[1], task.matrix.names), kept).tolist()
        rows = np.concatenate([stratum.rows for stratum in task.strata])
        order = np.argsort(sample.position[rows])
        rows, labels = rows[order], index[sample.position[rows[order]]]
        data = (
            pd.Series(sample.outcome[rows], labels, name=names[0]),
            pd.DataFrame(block_diag(*blocks)[order], labels, columns),
        )
        model = OLS(*data) if sample.weights is None else WLS(*data, sample.weights[rows])
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups[rows]}, use_t=True)
