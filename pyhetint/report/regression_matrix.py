"""The regressors of ``ols``, named and in the data's units, for its own rows or for new ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyhetint._types import Floats, Ints
from pyhetint.formula.engines import contrast_matrix
from pyhetint.nuisance.outcome.ols import keeps_dummies
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.absorb import Dummies
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.arrays import FixedEffect
from pyhetint.sample.new_rows import RowReader, Rows
from pyhetint.sample.strata import Stratum, name_cell

# Fixed effects span a regressor when they leave less than this share of its sum of squares.
_SPANNED = 1e-9


class RegressionMatrix:
    """One block of columns for each subset, without the aliased ones.

    Attributes
    ----------
    absorbs
        Whether fixed effects are taken out of the columns, and have none of their own. A
        categorical covariate has dummies, as in statsmodels, while those fit in memory.
    """

    def __init__(self, task: Task, spec: str, treatment_name: str, reader: RowReader) -> None:
        self._task, self._spec, self._treatment_name = task, spec, treatment_name
        self.reader, self.absorbs = reader, not keeps_dummies(task, spec)
        self._kept = [self._unaliased(stratum) for stratum in task.strata]

    def frame(self, rows: Rows) -> pd.DataFrame:
        """The regressors; NaN in a row whose subset, cell or level was never fitted."""
        values = np.zeros((len(rows.subset), sum(map(len, self._kept))))
        names: list[str] = []
        known = np.zeros(len(values), dtype=bool)
        for stratum, kept in zip(self._task.strata, self._kept, strict=True):
            inside = rows.subset == stratum.subset
            lines = list(self._lines(stratum, rows.take(inside)).items())
            subset = stratum.sample.subset_names[stratum.subset]
            for name, line in (lines[place] for place in kept):
                values[inside, len(names)] = line
                names.append(f"{subset}:{name}" if subset else name)
            intercepts = len(stratum.cells) if self._spec == "saturated" else 1
            known[inside] = np.any([line for _, line in lines[:intercepts]], axis=0)
        known &= np.isfinite([rows.treatment, *rows.exposure]).all(axis=0)
        values[~(known & (rows.absorbed >= 0).all(axis=0))] = np.nan
        return pd.DataFrame(values, columns=names)

    def within(self, values: Floats) -> Floats:
        """Lines over the fitted rows, less their fixed effects in each subset."""
        left = np.empty_like(values)
        for stratum in self._task.strata:
            inside = self.reader.fitted.subset == stratum.subset
            left[:, inside] = self._demeaned(stratum, values[:, inside])
        return left

    def _demeaned(self, stratum: Stratum, values: Floats) -> Floats:
        rows = self.reader.rows[self.reader.fitted.subset == stratum.subset]
        weights = None if stratum.sample.weights is None else stratum.sample.weights[rows]
        absorbed = self._task.matrix.absorbed
        dummies = Dummies([e.codes[rows] for e in absorbed], weights, [e.name for e in absorbed])
        return dummies.within(values - values.mean(axis=1, keepdims=True))

    def _unaliased(self, stratum: Stratum) -> Ints:
        rows = self.reader.fitted.take(self.reader.fitted.subset == stratum.subset)
        varies = np.ptp(rows.covariates, axis=1, keepdims=True) > 0
        centred = (rows.covariates - rows.covariates.mean(axis=1, keepdims=True)) * varies
        lines = np.array(list(self._lines(stratum, rows._replace(covariates=centred)).values()))
        if not self.absorbs:
            return inverse_root(lines @ lines.T)[0]
        # The fixed effects stand in for the first line: the constant, or the baseline's dummy.
        size = lines[1:].std(axis=1, keepdims=True)
        left = self._demeaned(stratum, lines[1:]) / np.where(size > 0, size, np.inf)
        return 1 + inverse_root(left @ left.T, _SPANNED * left.shape[1])[0]

    def _lines(self, stratum: Stratum, rows: Rows) -> dict[str, Floats]:
        """One subset's regressors, aliased ones included."""
        matrix, name = self._task.matrix, self._treatment_name
        terms = list(zip(matrix.names, rows.covariates, strict=True))
        for effect, codes in zip(matrix.absorbed[::-1], rows.absorbed[::-1], strict=True):
            if not self.absorbs:
                terms[effect.place : effect.place] = _dummies(effect, codes)
        if self._spec == "full":
            terms += [(f"{name}:{other}", rows.treatment * line) for other, line in terms]
        lines = self._cell_lines(stratum, rows)
        for other, line in terms:
            lines[other + "_" * (other in lines)] = line
        return lines

    def _cell_lines(self, stratum: Stratum, rows: Rows) -> dict[str, Floats]:
        """The regressors that own treatment and exposure set."""
        name, z, sample = self._treatment_name, rows.treatment, stratum.sample
        if self._spec == "saturated":
            return {
                name_cell(sample, cell): (z == cell.z) * _at(rows, stratum.exposure_values(cell))
                for cell in stratum.cells
            }
        exposure = dict(zip(self.reader.exposure_names, rows.exposure, strict=True))
        if labels := list(enumerate(sample.exposure_map.labels)):
            exposure = {f"exposure[T.{text}]": _at(rows, np.array([k])) for k, text in labels[1:]}
        lines = {"Intercept": np.ones(len(z)), name: z, **exposure}
        if self._spec != "additive":
            lines |= {f"{name}:{other}": z * line for other, line in exposure.items()}
        return lines


def _at(rows: Rows, exposure: Floats) -> Floats:
    return np.where(np.isclose(rows.exposure.T, exposure, 1e-12, 1e-12).all(axis=1), 1.0, 0.0)


def _dummies(effect: FixedEffect, codes: Ints) -> list[tuple[str, Floats]]:
    if effect.contrast is not None:
        matrix, names = contrast_matrix(effect.contrast, effect.levels[0])
        return [(f"{effect.name}[{n}]", v[codes]) for n, v in zip(names, matrix.T, strict=True)]
    labels = list(enumerate(effect.labels))[1:]
    return [(f"{effect.name}[T.{label}]", 1.0 * (codes == code)) for code, label in labels]
