"""The part of the results that describes them: attributes, frames, the summary and plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyhetint.inference.estimates import Estimates
from pyhetint.nuisance.ols import OlsModel
from pyhetint.report import frames, plots
from pyhetint.report.diagnostics import Diagnostics, diagnose
from pyhetint.report.study import View
from pyhetint.report.summary import Summary, summarize


@dataclass(frozen=True)
class ModelInfo:
    """What table tools read from ``results.model``.

    Attributes
    ----------
    formula : str
    endog_names : str
        The outcome.
    exog_names : list of str
        The effects' labels.
    """

    formula: str
    endog_names: str
    exog_names: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Reported(Estimates):
    """Estimates that know the study they came from."""

    _view: View

    @property
    def model(self) -> ModelInfo:
        """The formula and the names of the outcome and the effects."""
        source = self._view.study.source
        return ModelInfo(source.specification.text, source.outcome_name, list(self._table.labels))

    @property
    def nobs(self) -> int:
        """The number of units whose outcomes are averaged."""
        return self._view.study.nobs

    @property
    def n_clusters(self) -> int:
        """The number of clusters that hold such a unit."""
        return self._view.study.n_clusters

    @property
    def cov_type(self) -> str:
        """The variance estimator."""
        return self._view.study.analysis.variance.cov_type

    @property
    def skipped(self) -> pd.DataFrame:
        """The possible effects that lack support, in columns ``term`` and ``reason``."""
        return frames.skipped(self._view)

    @property
    def dropped(self) -> pd.Series:
        """The number of rows that are not averaged, by reason."""
        return pd.Series(self._view.study.source.dropped, dtype="int64", name="rows")

    @property
    def omitted_weight(self) -> pd.Series:
        """The share of each effect's weight that was left out for lack of support."""
        return self._series([max(estimand.omitted, 0.0) for estimand in self._table.estimands])

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, simplified or doubtful, as the summary's footer says it."""
        return [note.text for note in self._view.notes]

    @property
    def regression(self) -> Any:
        """For `ols`, the statsmodels results of the underlying regression."""
        study = self._view.study
        fit, source = study.analysis.fit, study.source
        if not isinstance(fit.settings.outcome, OlsModel):
            raise AttributeError("Only the results of ols() have an underlying regression.")
        names, groups = (source.outcome_name, source.treatment_name), fit.groups[fit.sample.cluster]
        return fit.settings.outcome.regression(fit.outcome_task, groups, names, source.table.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per effect, with intervals of coverage ``1 - alpha``.

        ``exposure`` and ``baseline`` are numbers, or tuples where there are subsets.
        ``n_clusters`` counts the clusters in the effect's thinnest cell. Under ``by=`` a last
        column, ``group``, holds the level.
        """
        return frames.tidy(self._view, alpha)

    def glance(self) -> pd.DataFrame:
        """One row that describes the fit."""
        return frames.glance(self._view)

    def influence(self) -> pd.DataFrame:
        """Each cluster's influence on each effect: about what the estimate owes to it."""
        return frames.influence(self._view)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float | None = None,
        slim: bool = False,
    ) -> Summary:
        """The call, the sample, the effects, the joint tests and the notes, in 88 columns.

        Parameters
        ----------
        yname, xname, title
            Other names for the outcome and the effects, and a heading.
        alpha
            If given, intervals of coverage ``1 - alpha`` are shown too.
        slim
            Leave out the joint tests.
        """
        return summarize(self._view, yname, xname, title, alpha, slim)

    def diagnostics(self, n_influential: int = 10) -> Diagnostics:
        """The fit's cells and covariate balance, and the clusters that move these effects most."""
        return diagnose(self._view, n_influential)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        effect: Any = None,
        subset: Any = None,
        alpha: float = 0.05,
        joint: bool = False,
    ) -> Any:
        """Draw on matplotlib axes, new ones by default, and return them. Needs the extra ``plot``.

        Parameters
        ----------
        kind
            ``"effects"``, intervals by exposure; ``"heatmap"``, for two subsets; ``"allocation"``,
            curves over alpha, which is the default where it applies; ``"overlap"``; ``"balance"``.
        effect, subset
            Draw only these: a name or a list, such as ``"ADE"`` or ``"ASE0"``, and ``"child"``.
        alpha, joint
            As in `conf_int`.
        """
        if isinstance(ax, str):
            ax, kind = None, ax
        return plots.plot(self._view, ax, kind, effect, subset, alpha, joint)

    def __repr__(self) -> str:
        return self.summary(slim=True).as_text()

    def _repr_html_(self) -> str:
        return self.summary(slim=True).as_html()
