"""Notes on covariates that repeat one another, or that repeat the treatment or the exposure."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.errors import listing
from pyhetint.nuisance.outcome.counting import absorbed_notes
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.arrays import ModelMatrix
from pyhetint.sample.strata import Stratum

# A term this many standard deviations from zero can lose its own part to rounding...
_FAR = 30
# ...and had one if what other terms leave of it is this large beside its size.
_OWN_PART = 1e-13
# With fewer spare units than this, terms repeat one another by accident.
_SPARE = 5


def aliasing_notes(strata: Sequence[Stratum], matrix: ModelMatrix) -> list[Note]:
    notes = list(absorbed_notes(strata, matrix.absorbed))
    used = {term for stratum in strata for term in stratum.kept(matrix).tolist()}
    # Indicators of absent neighbours are constant wherever no neighbour is absent.
    lost = [k for k, name in enumerate(matrix.names) if not (k in used or name.startswith("no "))]
    blurred = [term for term in lost if _has_own_part(max(strata, key=len), matrix, term)]
    if exact := [matrix.names[term] for term in lost if term not in blurred]:
        text = f"Left out as constant, or as combinations of other terms: {listing(exact)}."
        notes.append(Note(text))
    if blurred:
        text = (
            f"Left out as too close to a combination of other terms, though not exactly one: "
            f"{listing(matrix.names[term] for term in blurred)}. Centre a variable before taking "
            "its powers, or use sieve()."
        )
        notes.append(Note(text, serious=True))
    found = (each.memo.once((_leaks, matrix), partial(_leaks, each, matrix)) for each in strata)
    if leaks := dict.fromkeys(chain(*found)):
        text = (
            "The covariates fix own treatment, the exposure or a sum of them, through "
            f"{listing(leaks)}, so their effects are not identified. Remove columns made from the "
            "treatment, and fixed effects for the clusters themselves."
        )
        notes.append(Note(text, serious=True))
    return notes


def _has_own_part(stratum: Stratum, matrix: ModelMatrix, term: int) -> bool:
    values = matrix.values[term, stratum.rows]
    size = abs(values.mean())
    if size <= _FAR * values.std():
        return False
    terms, left = stratum.terms(matrix).T, values - values.mean()
    left -= terms @ np.linalg.lstsq(terms, left, rcond=None)[0]
    return bool(left.std() > _OWN_PART * size)


def _leaks(stratum: Stratum, matrix: ModelMatrix) -> list[str]:
    """The terms that become aliased once own treatment and exposure stand before them."""
    kept = stratum.kept(matrix)
    kept = kept[kept < len(matrix.names)]
    terms, cells = stratum.terms(matrix)[: len(kept)], stratum.cells
    sizes = np.array([span.stop - span.start for span in cells.values()])
    axes: Floats = np.vstack([[cell.z for cell in cells], stratum.edges])
    if not stratum.sample.exposure_map.numeric:
        axes = np.vstack([axes[0], axes[1] == np.unique(axes[1])[1:, None]])
    if len(stratum) < len(terms) + len(axes) + _SPARE:
        return []
    axes = axes[np.ptp(axes, axis=1) > 0]
    axes = axes - np.average(axes, axis=1, weights=sizes, keepdims=True)
    cross = np.add.reduceat(terms, sizes.cumsum() - sizes, axis=1) @ axes.T
    own = stratum.correlation(matrix)[: len(kept), : len(kept)] * len(stratum)
    gram = np.block([[axes * sizes @ axes.T, cross.T], [cross, own]])
    free = set((inverse_root(gram)[0] - len(axes)).tolist())
    return [matrix.names[term] for place, term in enumerate(kept) if place not in free]
