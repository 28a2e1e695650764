"""The null hypotheses of the joint tests, as equalities between forms in components."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from pyhetint.errors import SupportError
from pyhetint.estimation.cells import KINDS, Entry, Kind, Levels, axis_word, entries
from pyhetint.estimation.components import Form
from pyhetint.estimation.partition import Partition
from pyhetint.estimation.population import Scope
from pyhetint.estimation.support import CommonSupport, Support
from pyhetint.sample.strata import Cell

# Some signed cells that stand for one side of an equality, given an exposure.
_Side = Callable[[Levels], list[tuple[float, Cell]]]
SAME_AT_EVERY_EXPOSURE = "the direct effect is the same at every exposure"


class Null(NamedTuple):
    """A statement, and the pairs of forms that it holds equal."""

    text: str
    equalities: list[tuple[Form, Form]]


def no_direct_effect(support: Support, scopes: Sequence[Scope]) -> Null:
    found = entries(support, KINDS["ade"], scopes)
    return Null("no direct effect", [_sides(entry) for entry in found if entry.form])


def no_spillover(support: Support, scopes: Sequence[Scope]) -> Null:
    """Every ASE is zero; where an arm has none, its cells are compared with one another."""
    _need_exposure(support)
    equalities: list[tuple[Form, Form]] = []
    found = [entry for entry in entries(support, KINDS["ase"], scopes) if entry.form]
    for subset, scope, z in ((j, s, z) for j in support.subsets for s in scopes for z in (0, 1)):
        own = [_sides(e) for e in found if (e.subset, e.scope, e.term.z) == (subset, scope, z)]
        equalities += own or _alike(support, subset, scope, _mean(z), lambda exposure: ())
    return Null("no spillover", equalities)


def same_across_exposures(support: Support, scopes: Sequence[Scope]) -> Null:
    _need_exposure(support)

    def direct(exposure: Levels) -> list[tuple[float, Cell]]:
        return [(1.0, Cell(1, exposure)), (-1.0, Cell(0, exposure))]

    equalities = [
        equality
        for subset in support.subsets
        for scope in scopes
        for equality in _alike(support, subset, scope, direct, lambda exposure: ())
    ]
    return Null(SAME_AT_EVERY_EXPOSURE, equalities)


def mergeable(support: Support, scopes: Sequence[Scope], partition: Partition) -> Null:
    """Mean outcomes depend on the exposure only through its totals within the parts."""
    equalities = [
        equality
        for subset in support.subsets
        for scope in scopes
        for z in (0, 1)
        for equality in _alike(support, subset, scope, _mean(z), partition.coarsen)
    ]
    return Null(describe_merger(support, partition), equalities)


def describe_merger(support: Support, partition: Partition) -> str:
    names = support.fit.sample.exposure_map.axes
    merged = [" and ".join(names[k] for k in part) for part in partition.parts if len(part) > 1]
    every = f"every {axis_word(support.fit.sample)}"
    who = every if len(partition.parts) == 1 else ", and from ".join(merged)
    return f"interference is the same from {who}"


def same_across_subsets(support: Support, scopes: Sequence[Scope], kinds: Sequence[Kind]) -> Null:
    """Each effect is the same for every subset, and group, in which it has support."""
    if len(support.subsets) * len(scopes) < 2:
        raise SupportError("Comparing subsets needs effects for two or more: see subsets=.")
    gathered: dict[tuple[str, int | None, Levels], list[Entry]] = {}
    for entry in entries(support, kinds, scopes):
        if entry.form:
            key = entry.term.effect, entry.term.z, entry.cells[0].exposure
            gathered.setdefault(key, []).append(entry)
    blocks = {key: {(e.subset, e.scope) for e in found} for key, found in gathered.items()}
    equalities = []
    for (effect, z, exposure), (first, *others) in gathered.items():
        # ASE1(g) is ADE(g) + ASE0(g) - ADE(0): exactly at equal sizes, and nearly otherwise.
        sources = (
            ("ADE", None, exposure),
            ("ASE", 0, exposure),
            ("ADE", None, first.cells[1].exposure),
        )
        if z != 1 or not all(blocks[effect, z, exposure] <= blocks.get(k, set()) for k in sources):
            equalities += [(other.form, first.form) for other in others]
    return Null(describe_sameness(kinds, len(support.subsets), len(scopes)), equalities)


def describe_sameness(kinds: Sequence[Kind], subsets: int, groups: int) -> str:
    what = (
        "effects" if len(kinds) > 2 else "direct effects" if kinds == KINDS["ade"] else "spillovers"
    )
    who = "subset" if groups == 1 else "subset and group" if subsets > 1 else "group"
    return f"{what} are the same for every {who}"


def _need_exposure(support: Support) -> None:
    if not len(support.fit.sample.exposure):
        raise SupportError('There is no exposure to test under measure="none".')


def _mean(z: int) -> _Side:
    return lambda exposure: [(1.0, Cell(z, exposure))]


def _sides(entry: Entry) -> tuple[Form, Form]:
    first, second = entry.form
    return {first: 1.0}, {second: 1.0}


def _alike(
    support: Support, subset: int, scope: Scope, side: _Side, key: Callable[[Levels], Hashable]
) -> Iterator[tuple[Form, Form]]:
    """Tie each exposure to a better supported one of the same key, on units that allow both."""
    exposures, _ = support.exposures(subset)
    counts = {g: min(support.clusters(subset, cell) for _, cell in side(g)) for g in exposures}
    earlier: dict[Hashable, list[Levels]] = {}
    for exposure in sorted(exposures, key=lambda g: -counts[g]):
        if counts[exposure] < support.fit.settings.min_clusters:
            break
        for other in earlier.setdefault(key(exposure), []):
            left, right = side(exposure), side(other)
            comparison = support.compare(subset, [cell for _, cell in left + right], scope)
            if isinstance(comparison, CommonSupport):
                yield comparison.form(*left), comparison.form(*right)
                break
        earlier[key(exposure)].append(exposure)
