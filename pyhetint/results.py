"""The results object, which wires the estimands, the tests and the reports to a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, check_choice, check_count, warn
from pyhetint.estimation import cells, nulls
from pyhetint.estimation.aggregate import plan_aggregate
from pyhetint.estimation.mixtures import BANDWIDTH, plan_allocation, plan_smoothed
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.support import Support
from pyhetint.inference import combinations
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.intervals import margins
from pyhetint.inference.joint import JointTest
from pyhetint.nuisance.outcome.ols import OlsModel
from pyhetint.report import frames, plots
from pyhetint.report.diagnostics import Diagnostics, diagnose
from pyhetint.report.study import Selection, View, select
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
class Effects:
    """A set of estimated effects with their joint covariance. It cannot be changed.

    ``fit()`` returns the ADEs and ASEs, and each estimand method returns another `Effects` from
    the same fitted models. Those methods share two arguments, which carry over to the
    estimands and joint tests of their result:

    by
        A column name or array. Effects are given for each of its levels, within each subset.
    target
        ``"all"``, or ``"treated"`` to average over the treated units.

    An exposure given as ``baseline`` carries over too. The rows shown do not: a further estimand
    or a named joint test covers every effect of its kind.
    """

    _view: View

    # The estimates, as statsmodels' results give them.

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return self._series(self._estimates.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimates.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._estimates.values / self._estimates.errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t distributions with `df` degrees of freedom."""
        return self._series(self._estimates.pvalues)

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom."""
        return self._series(self._estimates.degrees)

    @property
    def use_t(self) -> bool:
        """Always true: inference uses t and F distributions."""
        return True

    def conf_int(self, alpha: float = 0.05, *, joint: bool = False) -> pd.DataFrame:
        """Confidence intervals, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha
            One minus the coverage.
        joint
            Give a simultaneous band, which covers all the effects at once.
        """
        estimates = self._estimates
        margin = margins(alpha, estimates.covariance, estimates.degrees, joint)
        limits = np.column_stack([estimates.values - margin, estimates.values + margin])
        return pd.DataFrame(limits, list(estimates.labels))

    def adjusted_pvalues(self, method: str = "holm") -> pd.Series:
        """P-values adjusted for multiple testing, by a method of statsmodels' ``multipletests``."""
        from statsmodels.stats.multitest import multipletests

        try:
            with np.errstate(divide="ignore"):
                return self._series(multipletests(self.pvalues.to_numpy(), method=method)[1])
        except (ValueError, AttributeError) as error:
            raise PyhetintError(
                f'method={method!r} is not known. Use, for example, "holm" or "fdr_bh".'
            ) from error

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance matrix of the effects, or of some combinations of them.

        Parameters
        ----------
        r_matrix, other
            Give ``r_matrix @ covariance @ other.T``; ``other`` defaults to ``r_matrix``.
        column
            Give only these effects' block, by position or label.
        scale
            Ignored, as it is by statsmodels under a robust covariance.
        cov_p
            A covariance to use in place of the estimated one.
        """
        return combinations.cov_params(self._estimates, r_matrix, column, cov_p, other)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear combinations one by one, as in ``t_test("ADE(1) - ADE(0) = 0")``.

        Parameters
        ----------
        r_matrix
            Equations in the labels, an array, or a pair of an array and the hypothesised values.
        cov_p
            A covariance to use in place of the estimated one.
        use_t
            ``False`` uses the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return combinations.t_test(self._estimates, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> JointTest:
        """Test linear restrictions jointly, as in ``wald_test("ADE(0) = ADE(1), ASE0(1) = 0")``.

        Parameters
        ----------
        r_matrix
            Equations in the labels, an array, or a pair of an array and the hypothesised values.
        cov_p, invcov
            A covariance of the effects, or an inverse covariance of the restrictions, to use in
            place of the estimated one.
        use_f
            ``False`` gives the large-sample chi-squared test in place of the small-sample F.
        df_constraints
            If given, it must be the number of restrictions that are not redundant.
        scalar
            ``False`` gives the statistic as a one-by-one array.
        """
        return combinations.wald_test(
            self._estimates, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> JointTest:
        """`wald_test` with the small-sample F."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    # Reports on the study.

    @property
    def model(self) -> ModelInfo:
        """The formula and the names of the outcome and the effects."""
        source = self._view.study.source
        return ModelInfo(
            source.specification.text, source.outcome_name, list(self._estimates.labels)
        )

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
        return self._series(self._estimates.omitted)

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

    # Further estimands from the same fitted models.

    def ade(self, by: Any = None, target: str | None = None) -> Effects:
        """Average direct effects: treated less untreated, at each exposure."""
        return self._cells("ade", None, by, target)

    def ase(
        self, z: int | None = None, baseline: Any = None, by: Any = None, target: str | None = None
    ) -> Effects:
        """Average spillover effects: each exposure less the baseline, own treatment held fixed.

        Parameters
        ----------
        z
            Own treatment, 0 or 1; both by default.
        baseline
            An exposure, as a number, a tuple, or a dict by subset; the lowest by default.
        """
        if z is not None and not (pd.api.types.is_scalar(z) and z in (0, 1)):
            raise PyhetintError(f"z={z!r} must be 0, 1 or None.")
        return self._cells("ase" if z is None else f"ase{int(z)}", baseline, by, target)

    def total(self, baseline: Any = None, by: Any = None, target: str | None = None) -> Effects:
        """Total effects: treated at each exposure, less untreated at the baseline."""
        return self._cells("total", baseline, by, target)

    def means(self, by: Any = None, target: str | None = None) -> Effects:
        """The mean outcome in each cell, over the units that could be in it."""
        return self._cells("mean", None, by, target)

    def contrast(
        self, first: Any, second: Any, subset: Any = None, by: Any = None, target: str | None = None
    ) -> Effects:
        """One cell's mean outcome less another's, over the units that could be in both.

        Parameters
        ----------
        first, second
            Cells, each as ``(z, exposure)``.
        subset
            The name of a subset, or several; all by default.
        """
        support, selection = self._support, self._select(by, target)
        sample, subsets = support.fit.sample, support.subsets
        pair = cells.read_cell(sample, first, "first"), cells.read_cell(sample, second, "second")
        if pair[0] == pair[1]:
            raise PyhetintError("A contrast needs two different cells.")
        if subset is not None:
            subsets = [k for k in cells.read_subsets(sample, subset, "subset") if k in subsets]
        found = cells.contrast_entries(support, *pair, subsets, selection.scopes)
        return self._derive(cells.plan_entries(support, found), selection)

    def aggregate(
        self,
        effect: str = "ade",
        over: str | Sequence[str] = ("subset", "exposure"),
        weights: Any = "observed",
        *,
        onto: Any = None,
        baseline: Any = None,
        by: Any = None,
        target: str | None = None,
    ) -> Effects:
        """Weighted means of effects. `omitted_weight` gives the share that lacked support.

        Parameters
        ----------
        effect
            ``"ade"``, ``"ase"``, ``"ase0"``, ``"ase1"``, ``"total"`` or ``"mean"``.
        over
            ``"subset"``, ``"exposure"`` or both.
        weights
            ``"observed"`` shares of the units, whose sampling error is counted; ``"uniform"``; or
            a mapping to numbers from labels, subsets, exposures or (subset, exposure) pairs.
        onto
            A coarser partition, such as ``{"child": ["son", "daughter"]}``. Averaging then
            stops at its parts and at the exposures to them.
        baseline
            The exposure that spillover and total effects are measured against.
        """
        support, selection = self._support, self._select(by, target, baseline)
        partition = None if onto is None else read_partition(support.fit.sample, onto, "onto")
        scopes, against = selection.scopes, selection.baseline
        plan = plan_aggregate(support, effect, over, weights, partition, scopes, against)
        return self._derive(plan, selection)

    def allocation(
        self, alphas: Any, baseline: Any = None, by: Any = None, target: str | None = None
    ) -> Effects:
        """Means and effects when each neighbour is treated with probability alpha.

        Parameters
        ----------
        alphas
            One allocation or a list. Each is a probability, or a dict of one per subset.
        baseline
            The allocation that the others are compared with; by default, every pair is.
        by
            The column of the subsets gives results for each subset instead of for everyone.
        """
        selection = self._select(by, target)
        plan = plan_allocation(
            self._support, alphas, baseline, selection.scopes, selection.by_subset
        )
        return self._derive(plan, selection)

    def smoothed(
        self, at: Any, bandwidth: float = BANDWIDTH, by: Any = None, target: str | None = None
    ) -> Effects:
        """Kernel-smoothed effects at target shares, for ``measure="share"``.

        Parameters
        ----------
        at
            One share or a list; each is a number, or a dict of one per subset. Spillovers are
            measured against the first.
        bandwidth
            How far from a target a share may lie and still count.
        """
        selection = self._select(by, target)
        return self._derive(
            plan_smoothed(self._support, at, bandwidth, selection.scopes), selection
        )

    # Named joint tests.

    def test_direct(self, method: str = "wald", *, seed: int = 0) -> JointTest:
        """Test that every ADE is zero.

        Parameters
        ----------
        method
            ``"wald"`` (a small-sample F), ``"bonferroni"``, or ``"split"``, which estimates the
            two sides of each equality on different halves of the clusters.
        seed
            Chooses the halves.
        """
        return self._test(nulls.no_direct_effect, method, seed)

    def test_spillover(self, method: str = "wald", *, seed: int = 0) -> JointTest:
        """Test that every ASE is zero. The arguments are those of `test_direct`."""
        return self._test(nulls.no_spillover, method, seed)

    def test_exposure(self, method: str = "wald", *, seed: int = 0) -> JointTest:
        """Test that the ADE does not vary with exposure. For the arguments see `test_direct`."""
        return self._test(nulls.same_across_exposures, method, seed)

    def test_subsets(
        self, method: str = "wald", *, effect: str | None = None, seed: int = 0
    ) -> JointTest:
        """Test that effects are the same for every subset, and for every level of ``by``.

        ``effect`` narrows the test to ``"ade"`` or ``"ase"``. For the rest see `test_direct`.
        """
        check_choice("effect", effect, (None, "ade", "ase"))
        kinds = cells.KINDS[effect] if effect else cells.KINDS["ade"] + cells.KINDS["ase"]
        return self._test(nulls.same_across_subsets, method, seed, kinds)

    def test_merge(self, subsets: Any = None, method: str = "wald", *, seed: int = 0) -> JointTest:
        """Test that treated neighbours matter alike whichever of some subsets they are in.

        ``subsets`` is a list of names, or several such lists; all subsets by default. For the
        rest see `test_direct`.
        """
        partition = read_partition(self._support.fit.sample, subsets, "subsets")
        if all(len(part) == 1 for part in partition.parts):
            raise PyhetintError(f"subsets={subsets!r} merges nothing. Name two or more subsets.")
        return self._test(nulls.mergeable, method, seed, partition)

    @property
    def _estimates(self) -> Estimates:
        return self._view.estimates

    def _series(self, values: Floats | Sequence[float]) -> pd.Series:
        return pd.Series(values, list(self._estimates.labels), copy=True)

    @property
    def _support(self) -> Support:
        return self._view.study.analysis.support

    def _select(self, by: Any, target: str | None, baseline: Any = None) -> Selection:
        return select(self._view.study, self._view.selection, by, target, baseline)

    def _cells(self, effect: str, baseline: Any, by: Any, target: str | None) -> Effects:
        support, selection = self._support, self._select(by, target, baseline)
        found = cells.entries(support, cells.KINDS[effect], selection.scopes, selection.baseline)
        return self._derive(cells.plan_entries(support, found), selection)

    def _derive(self, plan: Plan, selection: Selection) -> Effects:
        study = self._view.study
        estimates = study.analysis.estimate(plan)
        for note in (*selection.notes, *estimates.notes):
            if note.serious and note not in self._estimates.notes:
                warn(note.text)
        return Effects(View(study, estimates, selection, main=False))

    def _test(self, build: Any, method: str, seed: int, *arguments: Any) -> JointTest:
        check_count("seed", seed, 0)
        null = build(self._support, self._view.selection.scopes, *arguments)
        return self._view.study.analysis.test(null, method, seed)
