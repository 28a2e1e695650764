"""The fit of ``ols`` as one statsmodels regression, in the data's units and row order."""

from __future__ import annotations

import keyword
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression import linear_model
from statsmodels.tools.sm_exceptions import ValueWarning

from pyhetint._types import Floats, Ints
from pyhetint.errors import PyhetintError
from pyhetint.formula.scope import caller_scope
from pyhetint.inference.basis import kernel_covariance
from pyhetint.inference.covariance import Variance
from pyhetint.nuisance.outcome.ols import OlsFit, OlsModel
from pyhetint.report.regression_matrix import RegressionMatrix
from pyhetint.report.study import Study
from pyhetint.sample.new_rows import RowReader


def statsmodels_regression(study: Study) -> Any:
    """The results, with errors clustered by the fit's error groups or linked by its kernel."""
    fit, source = study.analysis.fit, study.source
    sample, task, ols = fit.sample, fit.outcome_task, fit.settings.outcome
    assert isinstance(ols, OlsModel)
    reader = RowReader(sample, task.matrix, source, caller_scope())
    matrix = RegressionMatrix(task, ols.spec, source.treatment_name, reader)
    rows, position = reader.rows, sample.position[reader.rows]
    index, weights = source.table.index[position], sample.weights
    outcome = pd.Series(sample.outcome[rows], index, name=source.outcome_name)
    model = _model(matrix, position, outcome, None if weights is None else weights[rows])
    fits = [each.outcome for each in fit.strata if isinstance(each.outcome, OlsFit)]
    if matrix.absorbs:
        model.df_resid -= sum(each.absorbed_rank for each in fits)
    groups = fit.groups[sample.cluster[rows]]
    results = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)._results
    _link(results, groups, study.analysis.variance, fit.n_groups)
    if matrix.absorbs:
        n_rows, n_terms = model.exog.shape
        results.cov_params_default *= fits[0].factor * (n_rows - n_terms) / (n_rows - 1)
        return WithinResults(results)
    if model.data.const_idx is None and model.exog.shape[1] > 1:
        _test_against_constant(results, model.exog)
    return Results(results)


def _link(results: Any, groups: Ints, variance: Variance, n_groups: int) -> None:
    """Under ``"hac"`` and ``"conley"``, let the groups covary as they do for the effects."""
    if variance.links is None or variance.links.kernel is None:
        return
    if variance.cov_type in ("hac", "conley"):
        sums = [np.bincount(groups, x * results.wresid, n_groups) for x in results.model.wexog.T]
        influence = results.normalized_cov_params @ np.array(sums)
        # This keeps statsmodels' correction for small samples.
        scale = np.trace(results.cov_params_default) / np.sum(influence**2)
        linked = kernel_covariance(influence, variance.links.kernel)
        if (linked.diagonal() > 0).all():
            results.cov_params_default = linked * scale / (1 - variance.links.density)
            results.cov_type = variance.cov_type
            results.cov_kwds["description"] = f"Standard errors: {variance.describe('ols')}"
            return
    results.cov_kwds["description"] += ". Unlike those of the effects, they link no clusters."


class _Rebuilt:
    """A model that pickles as the call that made it, since its formula names a local function."""

    call: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _model, self.call


class OLS(_Rebuilt, linear_model.OLS):
    pass


class WLS(_Rebuilt, linear_model.WLS):
    pass


class Results(linear_model.RegressionResultsWrapper):
    """Predicts from the formula's columns by name, or from the regressors themselves."""

    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        return self._results.predict(*self._read(exog, transform), **options)

    def get_prediction(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        return self._results.get_prediction(*self._read(exog, transform), **options)

    def _read(self, exog: Any, transform: bool) -> tuple[Any, bool]:
        """The rows, and whether the formula must still turn them into regressors."""
        names = self.model.exog_names
        if not hasattr(exog, "keys"):
            return exog, transform and hasattr(exog, "columns")
        if list(exog.keys()) == list(range(len(names))):
            return exog, False
        if all(name in exog for name in names):
            return (exog if isinstance(exog, pd.Series) else pd.DataFrame(exog))[names], False
        return exog, transform


class WithinResults(linear_model.RegressionResultsWrapper):
    """A regression on demeaned columns, whose predictions have the fixed effects put back."""

    @property
    def fittedvalues(self) -> pd.Series:
        _, _, outcome, _ = self.model.call
        return (outcome - self.resid.to_numpy()).rename(None)

    def predict(self, exog: Any = None) -> pd.Series:
        """NaN for a row whose combination of levels was never fitted."""
        if exog is None:
            return self.fittedvalues
        matrix, params = self.model.call[0], self.params.to_numpy()
        effects = self.fittedvalues - matrix.frame(matrix.reader.fitted).to_numpy() @ params
        frame = pd.DataFrame(exog)
        columns = {name: frame[name] for name in matrix.reader.columns}
        index = matrix.frame(matrix.reader.read(columns)).to_numpy() @ params
        index += np.append(effects, np.nan)[matrix.reader.same_levels(columns)]
        return pd.Series(index, frame.index)

    def get_prediction(self, *args: Any, **options: Any) -> Any:
        raise PyhetintError(
            "Absorbed fixed effects have no standard errors, so predictions have no intervals. Use "
            "predict(), or write the effects as C(...) among the covariates."
        )


def _model(
    matrix: RegressionMatrix, position: Any, outcome: pd.Series, weights: Floats | None
) -> Any:
    """Through the formula interface, with one term that makes every regressor from named columns.

    Terms of the engine's own would be sorted, named and checked for aliasing in its way.
    """
    reader, name = matrix.reader, str(outcome.name)
    ready, response = [matrix.frame(reader.fitted)], outcome.to_numpy()
    names = list(ready[0].columns)
    if matrix.absorbs:
        response, *lines = matrix.within(np.vstack([response, ready.pop().to_numpy().T]))
        ready.append(pd.DataFrame(np.transpose(lines), columns=names))

    def regressors(*values: Any) -> Floats:
        columns = dict(zip(reader.columns, map(pd.Series, values), strict=True))
        return np.asarray(ready[0] if ready else matrix.frame(reader.read(columns)))

    columns = {key: line.array[position] for key, line in reader.columns.items()}
    frame = pd.DataFrame({**columns, name: response}, outcome.index)
    formula = f"{_quoted(name)} ~ 0 + regressors({', '.join(map(_quoted, columns))})"
    options = {} if weights is None else {"weights": weights}
    model = _from_formula(formula, frame, regressors, options)
    ready.clear()
    model.data.orig_exog.columns = model.data.xnames = names
    model.data.ynames = name
    model.call = matrix, position, outcome, weights
    return model


def _from_formula(formula: str, frame: pd.DataFrame, regressors: Any, options: Any) -> Any:
    """The formula sees these arguments, none of which could pass for a missing column."""
    return (WLS if options else OLS).from_formula(formula, frame, **options)


def _quoted(name: str) -> str:
    plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def _test_against_constant(results: Any, exog: Floats) -> None:
    """Supply the F statistic, which statsmodels leaves out where dummies add up to the constant."""
    from scipy.linalg import null_space

    scale = np.sqrt(np.mean(exog**2, axis=0))
    constant = np.linalg.lstsq(exog / scale, np.ones(len(exog)), rcond=None)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)
        test = results.f_test(null_space(constant[None]).T * scale)
    # With more dummies than the clusters can carry, there is no such statistic.
    if test.df_num == len(scale) - 1:
        results._cache.update(fvalue=float(test.fvalue), f_pvalue=float(test.pvalue))
