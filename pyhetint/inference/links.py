"""Which error groups covary: the kernel of a variance, from a network's ties or from a map.

A kernel is sparse and symmetric, error groups by error groups, and leaves out its diagonal of
ones. Two groups are as far apart as their two closest units.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyhetint._types import Floats, Note
from pyhetint.errors import DataError, PyhetintError, plural
from pyhetint.estimation.fit import Fit
from pyhetint.inference.path_lengths import leung_steps
from pyhetint.sample.exposure.nearby import close_pairs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_LINKS = 100_000_000
# The default reach stops short of this many, to keep a fit on a large network quick.
_USUAL_LINKS = 20_000_000
# With more than these shares of all pairs linked, a variance is unreliable, and then hopeless.
_DENSE, _HOPELESS = 0.1, 0.5
# Units that share a neighbour are two ties apart, and their exposures move together.
_LEAST_STEPS = 2
# So many rows of a product are worked out to foresee its size, to about this share of all pairs.
_PROBES, _PROBE_ERROR = 200, 0.1


@dataclass(frozen=True, eq=False)
class Links:
    """A kernel, which is ``None`` if it links nothing, and what there is to say about it.

    Attributes
    ----------
    density
        The kernel's mean over the pairs of different groups that hold an averaged unit.
    steps
        Under ``"hac"``, how many ties it reaches.
    """

    kernel: csr_array | None = None
    density: float = 0.0
    notes: tuple[Note, ...] = ()
    steps: int | None = None


def crossing_links(fit: Fit) -> Links:
    """Link the groups that a tie joins, and those whose units share a neighbour."""
    if fit.sample.ties is None:
        return Links()
    remedy = 'Choose clusters, or cov_kwds={"groups": ...}, that hold nearly all ties.'
    tied, kernel = _sharing(fit)
    what, notes = "", list[Note]()
    if _density(fit, kernel) > _HOPELESS:
        text = (
            "Most pairs of clusters share a neighbour, which is too many for the errors to count, "
            f"so they may be too small. {remedy}"
        )
        kernel, notes = tied, [Note(text, serious=True)]
    elif kernel.nnz > tied.nnz:
        what = " and shared neighbours"
    links = _checked(fit, kernel, f"Ties{what} link", remedy)
    return Links(links.kernel, links.density, (*links.notes, *notes))


def network_links(fit: Fit, steps: int | None, bartlett: bool) -> Links:
    """Link the groups with units up to ``steps`` ties apart, whichever way the ties run."""
    from scipy import sparse

    ties, notes = fit.sample.ties, []
    assert ties is not None
    itself = sparse.eye_array(ties.shape[0], dtype=bool, format="csr")
    step = _narrow(ties + ties.T + itself)
    wanted = max(leung_steps(step), _LEAST_STEPS) if steps is None else steps
    remedy = 'Lower steps in cov_kwds, use kernel="bartlett", or keep only the closer ties.'
    if steps is not None and _plainly_hopeless(fit, step, steps, bartlett):
        raise _hopeless(fit, f"A reach of {plural(steps, 'tie')} links", remedy)

    kernel, taken = _within_reach(fit, step, wanted, bartlett, flexible=steps is None)
    if taken < wanted:
        text = (
            f"The network's path lengths suggest a reach of {wanted} ties, which links too many "
            f'pairs, so the errors reach {taken}. cov_kwds={{"steps": ...}} sets it.'
        )
        notes.append(Note(text))
    if taken < _LEAST_STEPS:
        text = f"steps={taken} takes units that share a neighbour to be independent"
        notes.append(Note(f"{text}, although their exposures move together."))
    links = _checked(fit, kernel, f"A reach of {plural(taken, 'tie')} links", remedy)
    return Links(links.kernel, links.density, (*links.notes, *notes), taken)


def spatial_links(fit: Fit, points: Floats, cutoff: float, metric: str, bartlett: bool) -> Links:
    """Link the groups with units up to ``cutoff`` apart. ``points`` has the caller's rows."""
    sample = fit.sample
    group, rows = _members(fit).nonzero()
    places = np.column_stack([group, points[sample.position[rows]]])
    placed = ~np.isnan(places).any(axis=1)
    if lacking := int(np.count_nonzero(sample.averaged[rows] & ~placed)):
        raise DataError(f"coords in cov_kwds is missing for {plural(lacking, 'averaged unit')}.")
    # A group's units often share one place, which then counts once.
    places = places[placed] if fit.n_groups == sample.n_rows else np.unique(places[placed], axis=0)
    kernel = _within_cutoff(fit, places, cutoff, metric, bartlett)

    cause = f"A cutoff of {cutoff:g}{' km' * (metric == 'haversine')} links"
    links = _checked(fit, kernel, cause, "Lower the cutoff in cov_kwds.")
    notes = list(links.notes) or [
        Note(f"{cause} no two {_groups_are(fit)}. Check its units.", True)
    ]
    if sample.ties is not None:
        shared = _sharing(fit)[1]
        if beyond := (shared.nnz - (shared * kernel).count_nonzero()) // 2:
            text = (
                f"{beyond:,} pairs of {_groups_are(fit)} are tied or share a neighbour, but lie "
                "beyond the cutoff and count as independent."
            )
            notes.append(Note(text))
    return Links(links.kernel, links.density, tuple(notes))


def _within_reach(
    fit: Fit, step: csr_array, wanted: int, bartlett: bool, flexible: bool
) -> tuple[csr_array, int]:
    """The kernel, and its reach. A ``flexible`` one stops short of linking too many pairs."""
    from scipy.sparse import csr_array

    members = reached = _members(fit)
    for reach, size in enumerate(_sizes(members, repeat(step, min(wanted, step.shape[0]))), 1):
        if flexible and reach > _LEAST_STEPS and size > _USUAL_LINKS:
            wanted = reach - 1
            break
        if size > MAX_LINKS:
            raise PyhetintError(
                f"A reach of {plural(reach, 'tie')} links about {size:,} pairs, and the limit is "
                f'{MAX_LINKS:,}. Use cov_kwds={{"steps": {reach - 1}}}, or fewer ties.'
            )
    # In how many of the rounds so far each pair of groups was within reach.
    rounds, taken = csr_array((fit.n_groups, fit.n_groups), dtype=bool), 0
    while taken < wanted:
        before, reached = reached.nnz, reached @ step
        within = _off_diagonal(reached @ members.T)
        if flexible and taken >= _LEAST_STEPS and _density(fit, within) > _DENSE:
            break
        repeats = wanted - taken if reached.nnz == before else 1
        rounds = rounds + np.float32(repeats) * within if bartlett else within
        taken += repeats
    kernel = _as_floats(rounds)
    kernel.data /= taken + 1 if bartlett else 1
    return kernel, taken


def _plainly_hopeless(fit: Fit, step: csr_array, steps: int, bartlett: bool) -> bool:
    """Whether some of the kernel's rows show that it is too dense to be worth building."""
    active = _members(fit)[np.unique(fit.unit_group)]
    reached, units = _probes(active), active.T.tocsr()
    probes, shares = reached.shape[0], []
    for left in reversed(range(steps)):
        before, reached = reached.nnz, reached @ step
        share = ((reached @ units).nnz / probes - 1) / max(active.shape[0] - 1, 1)
        shares.append(share)
        # Each round that is left links at least as many pairs as this one.
        least = (sum(shares) + left * share) / (steps + 1) if bartlett else share
        if least > _HOPELESS + _PROBE_ERROR:
            return True
        if reached.nnz == before:
            break
    return False


def _within_cutoff(
    fit: Fit, places: Floats, cutoff: float, metric: str, bartlett: bool
) -> csr_array:
    """The kernel. Each row of ``places`` is a group, followed by the coordinates of a unit."""
    from scipy.sparse import csr_array

    group = places[:, 0].astype(np.int32)
    first, second, distance = close_pairs(places[:, 1:], cutoff, metric, "cutoff")
    first, second = group[first], group[second]
    weights = 1 - distance / cutoff if bartlett else np.ones(len(distance))
    if np.bincount(group).max() > 1:
        keys = np.minimum(first, second).astype(np.int64) * fit.n_groups + np.maximum(first, second)
        closest = pd.Series(weights * (first != second)).groupby(keys).max()
        first, second = np.divmod(closest.index.to_numpy(), fit.n_groups)
        weights = closest.to_numpy()
    upper = csr_array((weights, (first, second)), shape=(fit.n_groups,) * 2)
    return upper + upper.T


def _sharing(fit: Fit) -> tuple[csr_array, csr_array]:
    """The pairs of groups that a tie joins, without and with those that share a neighbour."""
    assert fit.sample.ties is not None
    neighbours = _members(fit, averaged=True) @ _narrow(fit.sample.ties)
    if max(_sizes(neighbours, [neighbours.T])) > MAX_LINKS:
        raise PyhetintError(
            f"Over {MAX_LINKS:,} pairs of {_groups_are(fit)} share a neighbour, which is the "
            "limit. Use larger clusters, or fewer ties."
        )
    direct = neighbours @ _members(fit).T
    tied = direct + direct.T
    shared = tied + neighbours @ neighbours.T
    return _as_floats(_off_diagonal(tied)), _as_floats(_off_diagonal(shared))


def _members(fit: Fit, averaged: bool = False) -> csr_array:
    """Error groups by rows. A row without a cluster is in no group, though paths cross it."""
    from scipy.sparse import csr_array

    sample = fit.sample
    rows = np.arange(sample.n_rows)
    if averaged:
        rows = rows[sample.averaged]
    elif sample.stray is not None:
        rows = rows[~sample.stray]
    places = fit.groups[sample.cluster[rows]], rows
    shape = fit.n_groups, sample.n_rows
    return _narrow(csr_array((np.ones(len(rows), bool), places), shape=shape))


def _probes(pairs: csr_array) -> csr_array:
    count = pairs.shape[0]
    return pairs[np.random.default_rng(0).choice(count, min(count, _PROBES), replace=False)]


def _sizes(first: csr_array, factors: Iterable[csr_array]) -> Iterator[int]:
    """About how many entries a product has after each factor, until it stops changing."""
    product = _probes(first)
    for factor in factors:
        before, product = product.nnz, product @ factor
        yield product.nnz * first.shape[0] // product.shape[0]
        if product.nnz == before:
            return


def _narrow(pairs: csr_array) -> csr_array:
    """Which entries a matrix has, in five bytes each. Older graph routines need 32-bit indices."""
    parts = np.ones(pairs.nnz, bool), pairs.indices.astype(np.int32), pairs.indptr.astype(np.int32)
    return type(pairs)(parts, shape=pairs.shape)


def _as_floats(pairs: csr_array) -> csr_array:
    """Unlike ``astype``, this neither copies nor sorts the indices."""
    return type(pairs)((pairs.data.astype(float), pairs.indices, pairs.indptr), shape=pairs.shape)


def _off_diagonal(pairs: csr_array) -> csr_array:
    """The pairs of different groups. This uses up ``pairs``."""
    pairs = pairs.tocsr()
    rows = np.arange(pairs.shape[0], dtype=pairs.indices.dtype)
    pairs.data = pairs.indices != np.repeat(rows, np.diff(pairs.indptr))
    pairs.eliminate_zeros()
    return pairs


def _density(fit: Fit, kernel: csr_array) -> float:
    active = np.bincount(fit.unit_group, minlength=fit.n_groups) > 0
    count = fit.n_averaged_groups
    return float(active @ (kernel @ active.astype(float))) / max(count * (count - 1), 1)


def _groups_are(fit: Fit) -> str:
    return "units" if fit.n_groups == fit.sample.n_rows else "clusters"


def _hopeless(fit: Fit, cause: str, remedy: str) -> PyhetintError:
    text = f"{cause} most pairs of {_groups_are(fit)}, so no variance can be estimated."
    return PyhetintError(f"{text} {remedy}")


def _checked(fit: Fit, kernel: csr_array, cause: str, remedy: str) -> Links:
    if not kernel.nnz:
        return Links()
    density = _density(fit, kernel)
    what = _groups_are(fit)
    if density > _HOPELESS:
        raise _hopeless(fit, cause, remedy)
    text = f"{cause} {kernel.nnz // 2:,} pairs of {what}, whose covariance the errors include."
    if density > _DENSE:
        text += f" That is {density:.0%} of all pairs: too many for the errors to be reliable."
        text += f" {remedy}"
    return Links(kernel, density, (Note(text, serious=density > _DENSE),))
