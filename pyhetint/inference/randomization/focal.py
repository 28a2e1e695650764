"""The test of no spillover: choose focal units, hold their treatments, and draw the rest again.

Where units are assigned one by one, the focal ones are chosen blindly (Athey, Eckles and Imbens
2018). In a two-stage design their treatments would then give the cluster's arm away. There a
number of untreated and of treated units is set for each cluster, whatever its arm, and so many
are picked at random (the idea of Basse, Feller and Toulis 2019). Every choice of units is then
as likely under one arm as under another.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import listing
from pyhetint.inference.randomization.redraws import DealtArms, Redraw, holding, treatment_rates
from pyhetint.nuisance.experiments.arms import ReadArms, StatedArms, by_cluster
from pyhetint.nuisance.experiments.drawn import DrawnAssignment
from pyhetint.nuisance.experiments.propensities import BlockDesign, IndependentDesign
from pyhetint.nuisance.experiments.schemes import Scheme, log_choose
from pyhetint.numerics.grouping import joint_codes
from pyhetint.numerics.sampling import choose_line, choose_within
from pyhetint.sample.arrays import Sample

# From clusters of this size, half of the treatments say much about the saturation.
_LARGE_CLUSTER = 10
# Smaller clusters than this too often lack a treated or an untreated unit to ask for both.
_SMALL_CLUSTER = 6
# A cluster may have this chance, in some arm, of lacking the focal units that are asked of it.
_SHORTFALL_CHANCE = 0.05
_SHARES_DEALT = (
    "The design read from the data is that the arms, with the shares that they treated, were "
    "dealt to the clusters at random. The test is exact if a cluster's share does not depend on "
    "its size or on anything else but its arm."
)


def no_spillover(
    design: IndependentDesign | BlockDesign | ReadArms | StatedArms,
    sample: Sample,
    usable: Bools,
    rng: np.random.Generator,
) -> Redraw:
    """The redraws that leave the focal units' treatments. ``usable`` rows have an outcome."""
    position = sample.position
    if isinstance(design, ReadArms):
        return _read_arms(design, sample, rng)
    if isinstance(design, StatedArms):
        kind, free = by_cluster(sample, design.kind[position]), design.eligible[position]
        arms = sample.exposure_map.levels[0][design.levels]
        return _saturations(design.scheme, kind, free, sample, rng, arms, design.levels >= 0)
    rates = treatment_rates(design, sample)
    free = (rates.max(axis=0) > 0) & (rates.min(axis=0) < 1)
    if len(rates) > 1 and np.median(np.bincount(sample.cluster, free)) >= _LARGE_CLUSTER:
        assert isinstance(design, BlockDesign)
        of_cluster = np.zeros(sample.n_clusters, dtype=np.intp)
        of_cluster[sample.cluster[free]] = design.kind[design.block[position[free]]]
        return _saturations(design.scheme, of_cluster, free, sample, rng)

    focal = ~free
    candidates = free & usable & sample.composition.any(axis=0)
    if sample.ties is None:
        sizes = np.bincount(sample.cluster, free).astype(np.intp)
        # A lone free unit serves better as the neighbour of those whose treatment is certain.
        halves = np.maximum(sizes // 2, np.bincount(sample.cluster, focal & usable) == 0)
        focal[candidates] = choose_within(rng, sample.cluster[candidates], halves)
    else:
        feeds = sample.ties.T @ usable.astype(np.intp) > 0
        focal |= candidates & (~feeds | (rng.random(sample.n_rows) < 0.5))
    return Redraw(holding(design, sample, focal), focal)


def _sides(chances: Floats, rates: Floats, free: Bools, sizes: Ints) -> tuple[Bools, Bools]:
    """Which own treatments the focal units should have, and the arms that have those.

    More arms give more to compare, and more own treatments give more units. Rows that are not
    ``free`` to be treated are focal in any case. ``sizes`` counts the others, by cluster.
    """
    certain, small = 1 - free.mean(), np.median(sizes) < _SMALL_CLUSTER
    shares = np.array([1 - rates, rates])
    best_worth, best = -1.0, (np.zeros(2, bool), chances > 0)
    for sides in np.array([[True, True], [True, False], [False, True], [False, False]]):
        arms = (shares[sides] > 0).all(axis=0) & (chances > 0)
        if arms.any() and not (small and sides.all()):
            focal = certain + (1 - certain) * shares[sides][:, arms].min(axis=1).sum()
            spread = chances[arms].sum() - chances[arms] @ chances[arms] / chances[arms].sum()
            worth = np.sqrt(focal) * spread
            if worth > best_worth:
                best_worth, best = worth, (sides, arms)
    return best


def _pick_focal(
    sample: Sample, free: Bools, kept: Bools, wanted: Ints, rng: np.random.Generator
) -> Bools:
    """In the ``kept`` clusters, all who are not ``free`` and ``wanted[z]`` of the others."""
    focal = ~free
    group = 2 * sample.cluster[free] + sample.treatment[free]
    focal[free] = choose_within(rng, group, wanted.T.ravel())
    return focal & kept[sample.cluster]


def _counts(sample: Sample, free: Bools) -> Ints:
    """Own treatments by clusters: the numbers of free rows."""
    group = 2 * sample.cluster[free] + sample.treatment[free]
    return np.bincount(group, minlength=2 * sample.n_clusters).reshape(-1, 2).T


def _read_arms(design: ReadArms, sample: Sample, rng: np.random.Generator) -> Redraw:
    """Ask of every cluster the smallest share that any has, and deal the arms again."""
    free, arm = design.eligible[sample.position], by_cluster(sample, sample.exposure[0])
    counts = _counts(sample, free)
    sizes = counts.sum(axis=0)
    shares, able = counts / np.maximum(sizes, 1), np.maximum(np.bincount(arm, sizes > 0), 1)
    # A stray unit does not make its arm a mixed one.
    has = np.array([np.bincount(arm, line > 0) for line in counts]) > able / 4
    rates = np.where(has[0], np.bincount(arm, shares[1]) / able * has[1], 1.0)
    sides, arms = _sides(np.bincount(arm) / len(arm), rates, free, sizes)

    short = arms[arm] & (sizes > 0) & (counts[sides] == 0).any(axis=0)
    kept = arms[arm] & ~short
    least = shares.min(axis=1, where=kept & (sizes > 0), initial=1.0)
    wanted = np.maximum(np.floor(np.outer(least, sizes) + 1e-9), 1).astype(np.intp) * sides[:, None]
    # Falling short depends on size, so up to such sizes only equal clusters trade arms.
    size = np.minimum(sizes, sizes.max(where=short, initial=-1) + 1)
    block, _ = joint_codes([by_cluster(sample, design.block[sample.position]), kept, size])
    focal = _pick_focal(sample, free, kept, wanted, rng)
    names = np.array(sample.exposure_map.names[0])[: len(arms)]
    notes = _limit_notes(sides, free, names[~arms & (np.bincount(arm) > 0)].tolist())
    if sides.any():
        notes += (_SHARES_DEALT,)
    return Redraw(DealtArms.of(sample, block), focal, notes=notes)


def _limit_notes(sides: Bools, free: Bools, arms_left_out: list[str]) -> tuple[str, ...]:
    """A note, if the focal units cannot show every kind of spillover."""
    if sides.all():
        return ()
    who = [word for word, side in zip(("untreated", "treated"), sides, strict=True) if side]
    if not free.all():
        who.append("ineligible")
    text = f"The focal units are all {' or '.join(who)}, so the test sees only spillovers on those."
    if arms_left_out:
        text += f" It cannot set the other arms against {listing(arms_left_out)}."
    return (text,) if who else ()


def _saturations(
    scheme: Scheme,
    kind: Ints,
    free: Bools,
    sample: Sample,
    rng: np.random.Generator,
    arms: Floats | None = None,
    seen: Bools | bool = True,
) -> Redraw:
    """Draw each cluster's saturation and count again, given that it has its focal units.

    Under ``given=``, ``arms`` is the exposure at each saturation, if the data has ``seen`` it.
    """
    counts = _counts(sample, free)
    law, _ = joint_codes([kind, counts.sum(axis=0)])
    example = np.unique(law, return_index=True)[1]
    kind, sizes = kind[example], counts.sum(axis=0)[example]
    treated = np.arange(sizes.max() + 1)[:, None]
    # Saturations by counts by laws.
    mass = np.exp(
        scheme.log_chances(kind, sizes, np.minimum(treated, sizes)) + log_choose(sizes, treated)
    )
    chances, rates = scheme.chances * seen, scheme.rate(kind)[:, sizes.argmax()]
    sides, admitted = _sides(chances, rates, free, counts.sum(axis=0))
    below = mass[admitted].cumsum(axis=1)
    fewest = [
        sizes - (below < 1 - _SHORTFALL_CHANCE).sum(axis=1),
        (below <= _SHORTFALL_CHANCE).sum(axis=1),
    ]
    wanted = np.maximum(np.min(fewest, axis=1), 1) * np.outer(sides, sizes > 0)

    mass *= chances[:, None, None] * ((treated >= wanted[1]) & (sizes - treated >= wanted[0]))
    wanted = wanted[:, law]
    kept = (counts >= wanted).all(axis=0)
    focal = _pick_focal(sample, free, kept, wanted, rng)
    moving = kept[sample.cluster] & ~focal
    odds = mass.reshape(-1, len(sizes))
    lines = np.union1d(0, np.flatnonzero(odds.any(axis=1)))
    saturation, count = np.divmod(lines, len(treated))
    draw = _Saturations(
        sample.treatment,
        sample.cluster,
        moving,
        odds[lines][:, law],
        count,
        wanted[1],
        None if arms is None else arms[saturation],
    )
    return Redraw(draw, focal, notes=_limit_notes(sides, free, []))


@dataclass(frozen=True, eq=False)
class _Saturations:
    """Each cluster draws a line of ``odds``, which has a ``count`` treated and an arm.

    ``held`` of that count are focal units, and the rest fall among the ``moving`` rows.
    """

    treatment: Ints
    cluster: Ints
    moving: Bools
    odds: Floats
    count: Ints
    held: Ints
    arms: Floats | None

    def __call__(self, rng: np.random.Generator) -> DrawnAssignment:
        line, treatment = choose_line(rng, self.odds), self.treatment.copy()
        if self.arms is not None:
            return DrawnAssignment(treatment, self.arms[line][self.cluster])
        counts = self.count[line] - self.held
        treatment[self.moving] = choose_within(rng, self.cluster[self.moving], counts)
        return DrawnAssignment(treatment)
