"""Drawing the sample's assignment again, with some rows' treatments held as they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import DataError, PyhetintError
from pyhetint.nuisance.experiments.arms import ReadArms, StatedArms, by_cluster
from pyhetint.nuisance.experiments.checks import check_independence
from pyhetint.nuisance.experiments.custom import SimulatedDesign
from pyhetint.nuisance.experiments.drawn import Drawer, DrawnAssignment
from pyhetint.nuisance.experiments.propensities import (
    BlockDesign,
    IndependentDesign,
    ObservedDesign,
)
from pyhetint.nuisance.experiments.schemes import Counts
from pyhetint.nuisance.protocols import PropensityModel
from pyhetint.numerics.sampling import choose_within, shuffled_order
from pyhetint.sample.arrays import Sample

Draw = Callable[[np.random.Generator], DrawnAssignment]
Redrawable = IndependentDesign | BlockDesign | ReadArms | StatedArms | Drawer


class Redraw(NamedTuple):
    """A way to draw assignments of which, under the null, the observed one is just another.

    Attributes
    ----------
    units
        The sample rows whose outcomes the null leaves the same in every draw.
    own, exposure
        Whether the statistic looks at own treatment, and at the exposure.
    notes
        What the test leaves out, and what its exactness rests on beyond the design.
    """

    draw: Draw
    units: Bools
    own: bool = False
    exposure: bool = True
    notes: tuple[str, ...] = ()


def redrawable(model: PropensityModel | None) -> Redrawable:
    """The design behind a propensity, or an error that says what is needed."""
    if isinstance(model, IndependentDesign | BlockDesign | ReadArms | StatedArms):
        return model
    if isinstance(model, SimulatedDesign):
        if model.drawer is not None:
            return model.drawer
        raise PyhetintError(
            "Stored results do not keep CustomDesign's function, which a randomization test "
            "needs. Fit the model again."
        )
    why = "This fit has no known design."
    if isinstance(model, ObservedDesign):
        why = "KnownPropensity does not say how the assignment was drawn."
    raise PyhetintError(
        f"A randomization test draws the assignment again. {why} Give aipw or ipw the experiment's "
        "design as propensity=: Bernoulli, CompleteRandomization, TwoStage or CustomDesign. "
        "Without one, use test_direct() and test_spillover()."
    )


def treatment_rates(design: IndependentDesign | BlockDesign, sample: Sample) -> Floats:
    """Saturations by rows: the chance of treatment. A design with one stage has one line."""
    if isinstance(design, IndependentDesign):
        return design.probability[sample.position][None]
    return design.scheme.rate(design.kind[design.block[sample.position]])


def check_assigned_singly(design: Redrawable, sample: Sample) -> None:
    """Refuse to redraw unit by unit what was plainly assigned by cluster."""
    if isinstance(design, IndependentDesign | BlockDesign):
        rates = treatment_rates(design, sample)
        if len(rates) == 1:
            for note in check_independence(
                "this design", sample.cluster, rates[0], sample.treatment
            ):
                raise DataError(f"A randomization test needs the true design. {note.text}")


def no_effect(design: Redrawable, sample: Sample) -> list[Redraw]:
    """The whole assignment drawn again, or each of its two stages.

    A cluster's number treated in an arm that it did not draw need not be known. So the arms are
    dealt again on their own, and then, given the arms, the treatments within each cluster.
    """
    everyone = np.ones(sample.n_rows, dtype=bool)
    if isinstance(design, Drawer):
        return [Redraw(design, everyone, own=True)]
    if isinstance(design, IndependentDesign | BlockDesign):
        return [Redraw(holding(design, sample, ~everyone), everyone, own=True)]
    block = np.zeros(sample.n_clusters, dtype=np.intp)
    if isinstance(design, ReadArms):
        block = by_cluster(sample, design.block[sample.position])
    observed, free = DrawnAssignment.observed(sample), design.eligible[sample.position]
    counts = _Constant(np.bincount(sample.cluster, sample.treatment).astype(np.intp))
    within = WithinBlocks(observed, free, sample.cluster[free], counts)
    return [
        Redraw(DealtArms.of(sample, block), everyone),
        Redraw(within, free, own=True, exposure=False),
    ]


def holding(design: IndependentDesign | BlockDesign, sample: Sample, held: Bools) -> Draw:
    """The design's law, given the treatments of the ``held`` rows."""
    if isinstance(design, IndependentDesign):
        return _Coins(np.where(held, sample.treatment, design.probability[sample.position]))
    blocks, block = np.unique(design.block[sample.position], return_inverse=True)
    n_held, treated, n_free = (
        np.bincount(block[rows], minlength=len(blocks))
        for rows in (held, held & (sample.treatment == 1), ~held)
    )
    counts = design.scheme.redraw(design.kind[blocks], n_held, treated, n_free)
    return WithinBlocks(DrawnAssignment(sample.treatment), ~held, block[~held], counts)


@dataclass(frozen=True, eq=False)
class _Coins:
    probability: Floats

    def __call__(self, rng: np.random.Generator) -> DrawnAssignment:
        return DrawnAssignment(
            (rng.random(len(self.probability)) < self.probability).astype(np.int8)
        )


@dataclass(frozen=True, eq=False)
class _Constant:
    counts: Ints

    def __call__(self, rng: np.random.Generator) -> Ints:
        return self.counts


@dataclass(frozen=True, eq=False)
class WithinBlocks:
    """Draw how many of each block's ``free`` rows are treated, and then which."""

    observed: DrawnAssignment
    free: Bools
    block: Ints
    counts: Counts

    def __call__(self, rng: np.random.Generator) -> DrawnAssignment:
        treatment = self.observed.treatment.copy()
        treatment[self.free] = choose_within(rng, self.block, self.counts(rng))
        return self.observed._replace(treatment=treatment)


@dataclass(frozen=True, eq=False)
class DealtArms:
    """Shuffle the clusters' ``arms`` within blocks. Own treatments stay as they are."""

    treatment: Ints
    cluster: Ints
    arms: Floats
    block: Ints
    order: Ints

    @classmethod
    def of(cls, sample: Sample, block: Ints) -> DealtArms:
        arms = sample.exposure_map.levels[0][by_cluster(sample, sample.exposure[0])]
        return cls(sample.treatment, sample.cluster, arms, block, np.argsort(block))

    def __call__(self, rng: np.random.Generator) -> DrawnAssignment:
        arms = np.empty_like(self.arms)
        arms[self.order] = self.arms[shuffled_order(rng, self.block)]
        return DrawnAssignment(self.treatment, arms[self.cluster])
