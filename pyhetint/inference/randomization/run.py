"""Running a randomization test, and its result."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyhetint._parallel import check_parallel_options, run_tasks
from pyhetint._types import Bools, Floats
from pyhetint.errors import PyhetintError, SupportError, check_choice, check_count
from pyhetint.estimation.fit import Fit
from pyhetint.inference.randomization.focal import no_spillover
from pyhetint.inference.randomization.redraws import (
    Draw,
    Redraw,
    check_assigned_singly,
    no_effect,
    redrawable,
)
from pyhetint.inference.randomization.statistic import Regressors, Residualizer, Residuals, centred
from pyhetint.nuisance.experiments.drawn import Drawer, DrawnAssignment
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source

_NULLS = {
    "effect": "no unit's {outcome} depends on anyone's {treatment}",
    "spillover": "given its own {treatment}, no unit's {outcome} depends on anyone else's",
}
# Up to so many separate draws give the regressors' expectations. Their error costs only power.
_PILOT = 200
_BATCH = 50
# Statistics that agree to so many decimals are tied.
_DECIMALS = 8
# A note says when no p-value can reach this level, unless only so few draws tie for the top.
_USUAL_LEVEL = 0.05
_CHANCE_TIES = 3
# With fewer draws, no p-value reaches the usual level.
_FEWEST_DRAWS = 19
_PAIRWISE = (
    "A custom design cannot be drawn with some treatments held fixed. Each draw is set against "
    "the data on the units that it gives their own treatment, and the p-value is twice the share "
    "of draws that win. It holds its level in any sample, and is on the safe side."
)
_MISSING = (
    "Some outcomes are missing, so the null includes that the assignment does not change who "
    "responds."
)
_STAGES = "The statistic joins the p-values of the two stages, the arms and own treatment."


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest:
    """The result of a randomization test. Printing it shows the null hypothesis.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        Large values speak against the null.
    pvalue : float
        The share of assignments, the observed one included, with a statistic at least as large.
        For spillovers under `CustomDesign`, a note says how it is made instead.
    draws, seed : int
        The same two repeat the test.
    nobs : int
        The units whose outcomes were used: for spillovers, the focal ones.
    null_distribution : numpy.ndarray
        The statistic in each draw.
    notes : tuple of str
    """

    null: str
    statistic: float
    pvalue: np.float64
    draws: int
    seed: int
    nobs: int
    null_distribution: Floats
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """The null hypothesis and the result, as text."""
        lines = [
            textwrap.fill(f"Randomization test of H0: {self.null}", 88, subsequent_indent="  "),
            f"statistic = {self.statistic:.3f}, p = {self.pvalue:.4g}",
            f"{self.draws:,} draws on {self.nobs:,} units, seed={self.seed}",
        ]
        return "\n".join([*lines, *(textwrap.fill(note, 88) for note in self.notes)])

    def __repr__(self) -> str:
        return self.summary()


def randomization_test(
    fit: Fit,
    source: Source,
    null: str,
    draws: int,
    seed: int | None,
    spec: str,
    n_jobs: int,
    progress: bool | str,
) -> RandomizationTest:
    """Test that there is no ``"effect"`` or no ``"spillover"``, under the fit's known design."""
    check_choice("null", null, _NULLS)
    check_choice("spec", spec, ("additive", "interacted"))
    check_count("draws", draws, _FEWEST_DRAWS)
    check_parallel_options(n_jobs, progress)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    check_count("seed", seed, 0)
    design, sample, spillover = redrawable(fit.settings.propensity), fit.sample, null == "spillover"
    if spillover and not len(sample.exposure):
        raise PyhetintError('There is no exposure under measure="none", so no spillover to test.')
    check_assigned_singly(design, sample)
    # A third entropy word keeps these streams apart from any that simulated the data.
    root = np.random.SeedSequence([int(seed), 0, 1])
    rng = np.random.default_rng(root.spawn(1)[0])
    # Nothing fitted to the observed assignment may enter: no adjusted outcome, no chosen degree.
    if sample.unadjusted is not None:
        sample = replace(sample, outcome=sample.unadjusted)
    matrix = sample.outcome_matrices[0]
    usable = sample.averaged if sample.responded is None else sample.averaged & sample.responded
    notes = [_MISSING] if sample.responded is not None or sample.unanswered is not None else []
    by_cluster = fit.settings.average == "cluster"
    residualizer = Residualizer(sample, matrix, fit.groups, by_cluster, spillover)
    runner = _Runner(residualizer, usable, spec == "interacted", draws, root, n_jobs, progress)
    text = _NULLS[null].format(outcome=source.outcome_name, treatment=source.treatment_name)
    text = f"no {null}: {text}"

    if not spillover:
        redraws = no_effect(design, sample)
    elif not isinstance(design, Drawer):
        redraws = [no_spillover(design, sample, usable, rng)]
    else:
        observed, drawn = runner.pairs(design).T
        pvalue = np.minimum(2 * (1 + (drawn >= observed).sum()) / (draws + 1), 1.0)
        figures = float(observed.mean()), pvalue, draws, int(seed), int(usable.sum())
        return RandomizationTest(text, *figures, drawn, (_PAIRWISE, *notes))

    stages = [(redraw, runner.statistics(redraw)) for redraw in redraws]
    stages = [(redraw, values) for redraw, values in stages if np.ptp(values)]
    if not stages:
        raise _nothing_moves(spillover)
    notes += [note for redraw, _ in stages for note in redraw.notes]
    values = stages[0][1]
    if len(stages) > 1:
        values, notes = _fisher_combination(values, stages[1][1], rng), [*notes, _STAGES]
    least = np.mean(values == values.max())
    if least > max(_USUAL_LEVEL, _CHANCE_TIES / draws):
        notes.append(f"The design has few assignments: no p-value can be under about {least:.2f}.")
    nobs = int((usable & stages[0][0].units).sum())
    pvalue = np.mean(values >= values[0])
    figures = float(values[0]), pvalue, draws, int(seed), nobs
    return RandomizationTest(text, *figures, values[1:], tuple(notes))


def _nothing_moves(spillover: bool) -> SupportError:
    cause = (
        "With the focal units' own treatments held fixed, the design leaves their exposure fixed "
        'too, as when it sets the number treated in each cluster; test "effect" instead. Or the '
        if spillover
        else "The design allows no other assignment, or the "
    )
    return SupportError(
        f"Every draw gives the same statistic. {cause}covariates leave nothing of the outcome to "
        "explain."
    )


def _fisher_combination(arms: Floats, own: Floats, rng: np.random.Generator) -> Floats:
    """Fisher's combination of the two stages, for the observed assignment and each draw.

    The second stage's law depends on the arms. Its ranks do not, once ties are broken at random.
    """
    first = len(arms) - np.searchsorted(np.sort(arms), arms)
    second = len(own) - np.lexsort((rng.random(len(own)), own)).argsort()
    return -2 * np.log(first * second / len(arms) ** 2)


@dataclass(frozen=True, eq=False)
class _Runner:
    """Spreads the draws over workers, in batches with seeds of their own."""

    residualizer: Residualizer
    usable: Bools
    interacted: bool
    draws: int
    root: np.random.SeedSequence
    n_jobs: int
    progress: bool | str

    @property
    def sample(self) -> Sample:
        return self.residualizer.sample

    @property
    def pilot(self) -> int:
        return min(self.draws, _PILOT)

    def statistics(self, redraw: Redraw) -> Floats:
        """The observed statistic, and then that of each draw."""
        rows = np.flatnonzero(self.usable & redraw.units)
        if not len(rows):
            return np.zeros(self.draws + 1)
        # The arms' stage of a test of no effect holds no treatment fixed, so it may not use any.
        interacted = self.interacted and (redraw.own or self.residualizer.by_treatment)
        regressors = Regressors(self.sample, rows, redraw.own, redraw.exposure, interacted)
        draw, rng = _fresh(redraw.draw), np.random.default_rng(self.root.spawn(1)[0])
        centre = np.asarray(sum(regressors.of(draw(rng)) for _ in range(self.pilot))) / self.pilot
        statistic = partial(_score, regressors, self.residualizer.residuals(rows), centre)
        observed = statistic(DrawnAssignment.observed(self.sample))
        return np.append(np.round(observed, _DECIMALS), self._run(statistic, redraw.draw))

    def pairs(self, drawer: Drawer) -> Floats:
        """Per draw, the observed statistic and the draw's, on the units that they treat alike."""
        regressors = Regressors(
            self.sample, np.flatnonzero(self.usable), False, True, self.interacted
        )
        observed = regressors.of(DrawnAssignment.observed(self.sample))
        draw, rng = drawer.fresh(), np.random.default_rng(self.root.spawn(1)[0])
        own, totals = self.sample.treatment[regressors.rows], np.zeros_like(observed)
        times = np.zeros(len(own))
        for assignment in (draw(rng) for _ in range(self.pilot)):
            alike = assignment.treatment[regressors.rows] == own
            totals += regressors.of(assignment) * alike
            times += alike
        centre = totals / np.maximum(times, 1)
        pairs = self._run(partial(_pair, regressors, self.residualizer, observed, centre), drawer)
        if (pairs[:, 0] == pairs[:, 1]).all():
            raise _nothing_moves(spillover=True)
        return pairs

    def _run(self, statistic: Callable[[DrawnAssignment], object], draw: Draw) -> Floats:
        sizes = np.diff([*range(0, self.draws, _BATCH), self.draws]).tolist()
        parts = run_tasks(
            partial(_batch, statistic, draw),
            list(zip(self.root.spawn(len(sizes)), sizes, strict=True)),
            n_jobs=self.n_jobs,
            progress=self.progress,
            description=f"Randomization test, {_BATCH} draws a step",
        )
        return np.concatenate(parts).round(_DECIMALS)


def _fresh(draw: Draw) -> Draw:
    return draw.fresh() if isinstance(draw, Drawer) else draw


def _batch(
    statistic: Callable[[DrawnAssignment], object],
    draw: Draw,
    batch: tuple[np.random.SeedSequence, int],
) -> Floats:
    draw, rng = _fresh(draw), np.random.default_rng(batch[0])
    return np.array([statistic(draw(rng)) for _ in range(batch[1])])


def _score(
    regressors: Regressors, residuals: Residuals, centre: Floats, drawn: DrawnAssignment
) -> float:
    return residuals.statistic(centred(regressors.of(drawn), centre))


def _pair(
    regressors: Regressors,
    residualizer: Residualizer,
    observed: Floats,
    centre: Floats,
    drawn: DrawnAssignment,
) -> tuple[float, float]:
    """Both statistics would be the same had the draw been observed, and the data drawn."""
    rows = regressors.rows
    alike = drawn.treatment[rows] == residualizer.sample.treatment[rows]
    if not alike.any():
        return 0.0, 0.0
    residuals = residualizer.residuals(rows[alike])
    first, second = (
        residuals.statistic(centred(values[:, alike], centre[:, alike]))
        for values in (observed, regressors.of(drawn))
    )
    return first, second
