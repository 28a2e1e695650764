"""The results object, which wires the estimands, the tests and the reports to a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, SupportError, check_choice, check_count, warn
from pyhetint.estimation import cells, nulls
from pyhetint.estimation.aggregate import plan_aggregate
from pyhetint.estimation.linear.linear import plan_linear
from pyhetint.estimation.linear.on_the_line import on_the_line
from pyhetint.estimation.mixtures import BANDWIDTH, plan_allocation, plan_smoothed
from pyhetint.estimation.overall import plan_overall
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.population import Scope, group_notes
from pyhetint.estimation.support import Support
from pyhetint.inference import combinations
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.joint import JointTest
from pyhetint.inference.multiple_testing import adjust
from pyhetint.inference.randomization import RandomizationTest, randomization_test
from pyhetint.inference.ratios import fieller_sets
from pyhetint.origins.compliers import Compliers, stage_of
from pyhetint.origins.origin import OneFit, Origin
from pyhetint.origins.ratio import find_ratio
from pyhetint.origins.same_data import count_clusters, count_units
from pyhetint.origins.stack import Stack
from pyhetint.report import frames
from pyhetint.report.diagnostics import Diagnostics, diagnose
from pyhetint.report.sensitivity import Sensitivity, assess
from pyhetint.report.study import Selection, View, select
from pyhetint.report.summary import Summary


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
    or a named joint test covers every effect of its kind. With several outcomes, or in any other
    `stack`, it covers every member, and ``results["name"]`` is one member alone.
    """

    _origin: Origin

    # Indexing takes a member of a stack, and does not make the results a sequence.
    __iter__ = None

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

    def conf_int(
        self, alpha: float = 0.05, *, joint: bool = False, method: str = "wald"
    ) -> pd.DataFrame:
        """Confidence intervals, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha
            One minus the coverage.
        joint
            Give a simultaneous band, which covers all the effects at once.
        method
            For ratios and complier effects, ``"fieller"`` holds however weak the denominator. An
            unbounded set is given as minus to plus infinity, and `summary` prints any gap in it.
        """
        estimates = self._estimates
        check_choice("method", method, ("wald", "delta", "fieller"))
        if method == "fieller":
            if joint:
                raise PyhetintError("Fieller's sets hold one by one: leave out joint=True.")
            return pd.DataFrame(fieller_sets(estimates, alpha).limits, list(estimates.labels))
        margin = estimates.margins(alpha, joint)
        limits = np.column_stack([estimates.values - margin, estimates.values + margin])
        return pd.DataFrame(limits, list(estimates.labels))

    def adjusted_pvalues(
        self, method: str = "holm", seed: int | None = 0, *, draws: int = 20_000
    ) -> pd.Series:
        """P-values adjusted for multiple testing.

        Parameters
        ----------
        method
            ``"romano-wolf"``, which gains power from the effects' correlation, or any method of
            statsmodels' ``multipletests``.
        seed, draws
            For Romano and Wolf's multiplier bootstrap over the clusters.
        """
        return self._series(adjust(self._estimates, method, seed, draws))

    def ratio(self, numerator: Any, denominator: Any, name: str | None = None) -> Effects:
        """One effect over another, as in ``ratio("ASE0(1)", "ADE(0)")``.

        The error is the delta method's. ``conf_int(method="fieller")`` holds even where the
        denominator may be zero.

        Parameters
        ----------
        numerator, denominator
            A label, a combination such as ``"ADE(0) + ADE(1)"``, or an array of coefficients.
        name
            The label; by default ``numerator/denominator``.
        """
        return self._new(find_ratio(self._origin, numerator, denominator, name))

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
        sources = [fit.study.source for fit in self._origin.fits]
        formulas = "; ".join(dict.fromkeys(source.specification.text for source in sources))
        outcomes = ", ".join(dict.fromkeys(source.outcome_name for source in sources))
        return ModelInfo(formulas, outcomes, list(self._estimates.labels))

    @property
    def nobs(self) -> int:
        """The number of units whose outcomes are averaged; in a stack, by some member."""
        return count_units([fit.study for fit in self._origin.fits])

    @property
    def n_clusters(self) -> int:
        """The number of clusters that hold such a unit."""
        return count_clusters([fit.study for fit in self._origin.fits])

    @property
    def cov_type(self) -> str:
        """The variance estimator."""
        kinds = (fit.study.analysis.variance.cov_type for fit in self._origin.fits)
        return ", ".join(dict.fromkeys(kinds))

    @property
    def skipped(self) -> pd.DataFrame:
        """The possible effects that lack support, in columns ``term`` and ``reason``."""
        return frames.skipped(self._origin.view)

    @property
    def dropped(self) -> pd.Series:
        """The number of rows that are not averaged, by reason; in a stack, member by member."""
        counts = {
            f"{name}: {reason}" if name else reason: count
            for name, column in self._origin.columns.items()
            for reason, count in column.view.study.source.dropped.items()
        }
        return pd.Series(counts, dtype="int64", name="rows")

    @property
    def omitted_weight(self) -> pd.Series:
        """The share of each effect's weight that was left out for lack of support."""
        return self._series(self._estimates.omitted)

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, simplified or doubtful, as the summary's footer says it."""
        return [note.text for note in self._origin.notes]

    @property
    def regression(self) -> Any:
        """For `ols`, the statsmodels results of the underlying regression."""
        if not isinstance(self._origin, OneFit):
            raise AttributeError("Only one outcome's results of ols() have a regression.")
        if self._support.fit.settings.estimator != "ols":
            raise AttributeError("Only the results of ols() have an underlying regression.")
        from pyhetint.report.statsmodels_fit import statsmodels_regression

        return statsmodels_regression(self._view.study)

    @property
    def reduced_form(self) -> Effects:
        """Under ``[took ~ offer]``, the offer's effects on the outcome."""
        return Effects(stage_of(self._origin, "reduced_form"))

    @property
    def first_stage(self) -> Effects:
        """Under ``[took ~ offer]``, the offer's effects on take-up."""
        return Effects(stage_of(self._origin, "first_stage"))

    def __getitem__(self, name: str) -> Effects:
        """One member of a stack, or one of several outcomes, alone."""
        if not isinstance(self._origin, Stack):
            raise TypeError(f"These results are no stack. An estimate is params[{name!r}].")
        return Effects(self._origin.member(name))

    def tidy(self, alpha: float = 0.05, *, flat: bool = False) -> pd.DataFrame:
        """One row per effect, with intervals of coverage ``1 - alpha``.

        ``exposure`` and ``baseline`` are numbers, or tuples where there are subsets.
        ``n_clusters`` counts the clusters in the effect's thinnest cell. Under ``by=`` a last
        column, ``group``, holds the level, and in a stack ``member`` holds the name. ``flat``
        leaves only text and numbers, which Stata, Parquet and Excel can store.
        """
        rows = self._origin.tidy(alpha)
        return frames.flatten(rows) if flat else rows

    def glance(self) -> pd.DataFrame:
        """One row that describes the fit, or each member of a stack."""
        return self._origin.glance()

    def influence(self) -> pd.DataFrame:
        """Each cluster's influence on each effect: about what the estimate owes to it."""
        return self._origin.influence()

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
        return self._origin.summary(
            {"yname": yname, "xname": xname, "title": title, "alpha": alpha, "slim": slim}
        )

    def diagnostics(self, n_influential: int = 10) -> Diagnostics:
        """The fit's cells and covariate balance, and the clusters that move these effects most."""
        return diagnose(self._origin.only_fit("diagnostics()"), n_influential)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        benchmark: Any = None,
        *,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far a hidden confounder could move these effects. For linear estimands of `aipw`.

        Parameters
        ----------
        cf_y
            The share of the outcome's residual variance that it explains.
        cf_d
            The share of the variation in the effect's ideal weights, its Riesz representer, that
            is due to it: how well it predicts own and neighbours' treatments.
        rho
            The correlation of the two errors that it causes; 1 is the worst case.
        benchmark
            Terms of the formula, such as ``["x", "mean(x)"]``, or a dict of such lists by name.
            The confounder is then as strong as these terms, measured by refitting without them,
            and ``cf_y`` and ``cf_d`` are not used.
        alpha
            One minus the intervals' coverage.
        """
        return assess(self._origin.only_fit("sensitivity()"), cf_y, cf_d, rho, benchmark, alpha)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        effect: Any = None,
        subset: Any = None,
        alpha: float = 0.05,
        joint: bool = False,
        linear: bool = False,
    ) -> Any:
        """Draw on matplotlib axes, new ones by default, and return them. Needs the extra ``plot``.

        Parameters
        ----------
        kind
            ``"effects"``, intervals by exposure; ``"heatmap"``, for two subsets; ``"allocation"``,
            curves over alpha, which is the default where it applies; ``"linear"``, the effects with
            the linear summary drawn through them; ``"rings"``, each treated neighbour's spillover
            by ring; ``"overlap"``; ``"balance"``.
        effect, subset
            Draw only these: a name or a list, such as ``"ADE"`` or ``"ASE0"``, and ``"child"``.
        alpha, joint
            As in `conf_int`.
        linear
            Short for ``kind="linear"``.
        """
        if isinstance(ax, str):
            ax, kind = None, ax
        kind = "linear" if linear else kind
        return self._origin.plot(
            ax, {"kind": kind, "effect": effect, "subset": subset, "alpha": alpha, "joint": joint}
        )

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

        def plan(support: Support, selection: Selection) -> Plan:
            sample, subsets = support.fit.sample, support.subsets
            pair = (
                cells.read_cell(sample, first, "first"),
                cells.read_cell(sample, second, "second"),
            )
            if pair[0] == pair[1]:
                raise PyhetintError("A contrast needs two different cells.")
            if subset is not None:
                subsets = [k for k in cells.read_subsets(sample, subset, "subset") if k in subsets]
            found = cells.contrast_entries(support, *pair, subsets, selection.scopes)
            return cells.plan_entries(support, found)

        return self._derive(plan, by, target)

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
            ``"observed"`` shares of the units within each composition, whose sampling error is
            counted; ``"uniform"``; or a mapping to numbers from labels, subsets, exposures or
            (subset, exposure) pairs.
        onto
            A coarser partition, such as ``{"child": ["son", "daughter"]}``. Averaging then
            stops at its parts and at the exposures to them.
        baseline
            The exposure that spillover and total effects are measured against.
        """

        def plan(support: Support, selection: Selection) -> Plan:
            partition = None if onto is None else read_partition(support.fit.sample, onto, "onto")
            scopes, against = selection.scopes, selection.baseline
            return plan_aggregate(support, effect, over, weights, partition, scopes, against)

        return self._derive(plan, by, target, baseline)

    def linear(
        self,
        spec: str | None = None,
        over: str | None = None,
        by: Any = None,
        target: str | None = None,
    ) -> Effects:
        """The best line through the cells: ``own``, ``peer`` and ``own_peer``, as in ``y ~ z * g``.

        The coefficients are doubly robust, use thin cells too, and compare only units with the same
        numbers of neighbours. For `ols` they are the regression's own.

        Parameters
        ----------
        spec
            ``"interacted"``, the default, or ``"additive"``, which leaves out ``own_peer`` and is
            the default for an additive `ols`.
        over
            ``"subset"`` gives one line for all subsets, in place of one for each.
        """

        def planner(view: View) -> tuple[Plan, Selection]:
            selection = select(view.study, view.selection, by, target, None)
            plan = plan_linear(view.study.analysis.support, selection.scopes, spec, over)
            return plan, replace(selection, line=(spec, over))

        return self._new(self._origin.derive(planner))

    def overall(self, baseline: Any = None, by: Any = None, target: str | None = None) -> Effects:
        """Overall effects under ``given=``: everyone's mean in each arm, less the baseline's.

        Parameters
        ----------
        baseline
            The arm that the others are compared with; the lowest by default.
        by
            The column of the subsets gives results for each subset instead of for everyone.
        """

        def plan(support: Support, selection: Selection) -> Plan:
            return plan_overall(support, selection.scopes, selection.by_subset, selection.baseline)

        return self._derive(plan, by, target, baseline)

    def allocation(
        self, alphas: Any, baseline: Any = None, by: Any = None, target: str | None = None
    ) -> Effects:
        """Means and effects when each neighbour is treated with probability alpha.

        Parameters
        ----------
        alphas
            One allocation or a list. Each is a probability, or a dict of one per subset or kind
            of tie.
        baseline
            The allocation that the others are compared with; by default, every pair is.
        by
            The column of the subsets gives results for each subset instead of for everyone.
        """

        def plan(support: Support, selection: Selection) -> Plan:
            return plan_allocation(support, alphas, baseline, selection.scopes, selection.by_subset)

        return self._derive(plan, by, target)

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

        def plan(support: Support, selection: Selection) -> Plan:
            return plan_smoothed(support, at, bandwidth, selection.scopes)

        return self._derive(plan, by, target)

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

        def null(support: Support, scopes: Sequence[Scope]) -> nulls.Null:
            partition = read_partition(support.fit.sample, subsets, "subsets")
            if all(len(part) == 1 for part in partition.parts):
                raise PyhetintError(
                    f"subsets={subsets!r} merges nothing. Name two or more subsets."
                )
            return nulls.mergeable(support, scopes, partition)

        return self._test(null, method, seed)

    def test_linear(self, method: str = "wald") -> JointTest:
        """Test that the cells lie on the line: on the result of `linear`, on that very line.

        Each cell with support is tested or, where those are too many, a cubic in the exposure.
        ``method`` is ``"wald"`` or ``"bonferroni"``.
        """

        def null(view: View) -> nulls.Null:
            selection = view.selection
            return on_the_line(view.study.analysis.support, selection.scopes, *selection.line)

        check_choice("method", method, ("wald", "bonferroni"))
        return self._origin.test(null, method, 0)

    def randomization_test(
        self,
        null: str = "effect",
        draws: int = 999,
        seed: int | None = None,
        *,
        spec: str = "additive",
        n_jobs: int = 1,
        progress: bool | str = "auto",
    ) -> RandomizationTest:
        """Test a sharp null by drawing the experiment's assignment again.

        It needs a known design as ``propensity=``, and holds its level however few the clusters.
        It is about all the units of the fit, whichever table it is called on. Under
        ``[took ~ offer]`` it is about the offer's effects.

        Parameters
        ----------
        null
            ``"effect"``: no outcome depends on any treatment. ``"spillover"``: none depends on
            other units' treatments, whatever the direct effects.
        draws
            How many assignments to draw.
        seed
            Fixes the draws and the focal units. Without one, the result reports the seed drawn.
        spec
            The slopes that the statistic looks at. ``"interacted"`` lets those in the exposure
            differ between the treated and the untreated.
        n_jobs, progress
            As in ``fit()``.
        """
        origin = self._origin
        view = origin.view if isinstance(origin, Compliers) else origin.only_fit("This test")
        fit, source = view.study.analysis.fit, view.study.source
        return randomization_test(fit, source, null, draws, seed, spec, n_jobs, progress)

    @property
    def _estimates(self) -> Estimates:
        return self._origin.view.estimates

    @property
    def _view(self) -> View:
        return self._origin.only_fit("This")

    @property
    def _support(self) -> Support:
        return self._view.study.analysis.support

    def _series(self, values: Floats | Sequence[float]) -> pd.Series:
        return pd.Series(values, list(self._estimates.labels), copy=True)

    def _cells(self, effect: str, baseline: Any, by: Any, target: str | None) -> Effects:
        def plan(support: Support, selection: Selection) -> Plan:
            kinds = cells.KINDS[effect]
            found = cells.entries(support, kinds, selection.scopes, selection.baseline)
            return cells.plan_entries(support, found)

        return self._derive(plan, by, target, baseline)

    def _derive(
        self,
        plan: Callable[[Support, Selection], Plan],
        by: Any,
        target: str | None,
        baseline: Any = None,
    ) -> Effects:
        def planner(view: View) -> tuple[Plan, Selection]:
            selection = select(view.study, view.selection, by, target, baseline)
            planned = plan(view.study.analysis.support, selection)
            planned.notes += group_notes(view.study.analysis.fit, selection.scopes)
            return planned, selection

        return self._new(self._origin.derive(planner))

    def _new(self, origin: Origin) -> Effects:
        """The effects of another origin, with the warnings that these have not given."""
        known = self._origin.notes
        for note in origin.notes:
            if note.serious and note not in known:
                warn(note.text)
        return Effects(origin)

    def _test(
        self, build: Callable[..., nulls.Null], method: str, seed: int, *arguments: Any
    ) -> JointTest:
        """A Wald test that the cells cannot give falls back on the line, and its null says so."""
        check_count("seed", seed, 0)
        if method == "split" and self._estimates.kind == "linear":
            raise SupportError('The linear summary has no split-sample test. Use method="wald".')
        test = partial(self._origin.test, method=method, seed=seed)
        try:
            return test(lambda view: view.null(build, *arguments))
        except SupportError:
            if method == "wald":
                with suppress(SupportError):
                    return test(lambda view: view.linear_null(build, *arguments))
            raise
