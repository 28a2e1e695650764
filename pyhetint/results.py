"""The results object, which wires the estimands, the tests and the reports to a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyhetint.errors import PyhetintError, check_choice, check_count, warn
from pyhetint.estimation import cells, nulls
from pyhetint.estimation.aggregate import plan_aggregate
from pyhetint.estimation.mixtures import BANDWIDTH, plan_allocation, plan_smoothed
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.support import Support
from pyhetint.inference.joint import JointTest
from pyhetint.report.results import Reported
from pyhetint.report.study import Selection, View, select


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Reported):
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
        table = study.analysis.estimate(plan)
        for note in (*selection.notes, *table.notes):
            if note.serious and note not in self._table.notes:
                warn(note.text)
        return Effects(table, View(study, table, selection, main=False))

    def _test(self, build: Any, method: str, seed: int, *arguments: Any) -> JointTest:
        check_count("seed", seed, 0)
        null = build(self._support, self._view.selection.scopes, *arguments)
        return self._view.study.analysis.test(null, method, seed)
