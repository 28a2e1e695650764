"""Effects that compare single cells: ADEs, ASEs, totals, means and any other contrast."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, listing
from pyhetint.estimation.components import MAX_EXPOSURES, Form
from pyhetint.estimation.plan import Estimand, Exposure, Plan, Term, make_label
from pyhetint.estimation.population import EVERYONE, Scope
from pyhetint.estimation.support import CommonSupport, Support
from pyhetint.sample.arrays import Sample
from pyhetint.sample.frame.labels import spell
from pyhetint.sample.strata import Cell, name_exposure

Levels = tuple[int, ...]
# An effect's name and the own treatment that its label carries.
Kind = tuple[str, int | None]
KINDS: dict[str, tuple[Kind, ...]] = {
    "ade": (("ADE", None),),
    "ase": (("ASE", 0), ("ASE", 1)),
    "ase0": (("ASE", 0),),
    "ase1": (("ASE", 1),),
    "total": (("total", None),),
    "mean": (("mean", 0), ("mean", 1)),
}


class Entry(NamedTuple):
    """A possible effect: its first cell less its second, if it has two."""

    term: Term
    subset: int
    scope: Scope
    cells: tuple[Cell, ...]
    comparison: CommonSupport | str

    @property
    def form(self) -> Form:
        """Empty for an effect without support."""
        if isinstance(self.comparison, str):
            return {}
        return self.comparison.form(*zip((1.0, -1.0), self.cells, strict=False))


# The entries for everyone against the lowest exposure, which a summary's tests ask for again.
_KNOWN: WeakKeyDictionary[Support, dict[tuple[int, Kind], list[Entry]]] = WeakKeyDictionary()
# Each exposure as labels and tables give it.
_DESCRIBED: WeakKeyDictionary[Support, dict[Levels, tuple[tuple[str, ...], Exposure | None]]] = (
    WeakKeyDictionary()
)


def cells_of(kind: Kind, exposure: Levels, baseline: Levels) -> tuple[Cell, ...]:
    """The cells that an effect compares; none for a spillover at the baseline itself."""
    effect, z = kind
    if z is None:
        return Cell(1, exposure), Cell(0, exposure if effect == "ADE" else baseline)
    if effect == "mean":
        return (Cell(z, exposure),)
    return () if exposure == baseline else (Cell(z, exposure), Cell(z, baseline))


def entries(
    support: Support, kinds: Sequence[Kind], scopes: Sequence[Scope], baseline: Levels | None = None
) -> Iterator[Entry]:
    """Every possible effect of the given kinds, by subset, group, kind and exposure."""
    sample = support.fit.sample
    baseline = (0,) * len(sample.exposure) if baseline is None else baseline
    for subset in support.subsets:
        for scope, kind in itertools.product(scopes, kinds):
            exposures = support.exposures(subset)[0]
            if scope is not EVERYONE or any(baseline):
                yield from entries_at(support, subset, kind, exposures, scope, baseline)
                continue
            known = _KNOWN.setdefault(support, {})
            if (subset, kind) not in known:
                known[subset, kind] = [
                    *entries_at(support, subset, kind, exposures, scope, baseline)
                ]
            yield from known[subset, kind]


def entries_at(
    support: Support,
    subset: int,
    kind: Kind,
    exposures: Sequence[Levels],
    scope: Scope,
    baseline: Levels,
) -> Iterator[Entry]:
    """One subset's possible effects of one kind, at some exposures."""
    sample, (effect, z) = support.fit.sample, kind
    names = sample.subset_names[subset] or None, scope.name
    against = values_of(sample, baseline) if effect in ("ASE", "total") else None
    described = _DESCRIBED.setdefault(support, {})
    for exposure in exposures:
        cells = cells_of(kind, exposure, baseline)
        if cells and (comparison := support.compare(subset, cells, scope)) is not None:
            if exposure not in described:
                described[exposure] = name_exposure(sample, exposure), values_of(sample, exposure)
            inside, values = described[exposure]
            term = Term(make_label(effect, z, names, inside), effect, *names, z, values, against)
            yield Entry(term, subset, scope, cells, comparison)


def contrast_entries(
    support: Support, first: Cell, second: Cell, subsets: Sequence[int], scopes: Sequence[Scope]
) -> Iterator[Entry]:
    """One cell's mean less another's, wherever both are possible."""
    sample, cells = support.fit.sample, (first, second)
    inside = [make_label("z", cell.z, (), name_exposure(sample, cell.exposure)) for cell in cells]
    exposure, baseline = (values_of(sample, cell.exposure) for cell in cells)
    for subset, scope in ((subset, scope) for subset in subsets for scope in scopes):
        if (comparison := support.compare(subset, cells, scope)) is not None:
            names = sample.subset_names[subset] or None, scope.name
            label = make_label("contrast", None, names, inside)
            term = Term(label, "contrast", *names, first.z, exposure, baseline)
            yield Entry(term, subset, scope, cells, comparison)


def plan_entries(support: Support, found: Iterator[Entry]) -> Plan:
    """A plan with one effect per entry."""
    plan = Plan("cells", axes_of(support.fit.sample), notes=unlisted_notes(support))
    for entry in found:
        if isinstance(entry.comparison, str):
            plan.skipped.append((entry.term, entry.comparison))
        else:
            _, n_clusters, omitted = entry.comparison
            plan.estimands.append(Estimand(entry.term, (entry.form,), n_clusters, omitted=omitted))
    return plan


def unlisted_notes(support: Support) -> list[Note]:
    if all(support.exposures(subset)[1] for subset in support.subsets):
        return []
    text = (
        f"More than {MAX_EXPOSURES:,} exposures are possible, so those never seen are not listed."
    )
    return [Note(text)]


def axes_of(sample: Sample) -> tuple[str, ...]:
    """The name of each entry of an exposure."""
    return sample.exposure_map.axes


def has_rings(sample: Sample) -> bool:
    """Whether the kinds of tie are bands of distance, such as ``0to5``."""
    kinds = sample.exposure_map.kinds
    return bool(kinds) and all(re.fullmatch(r"[\d.e+-]+to([\d.e+-]+|inf)", kind) for kind in kinds)


def axis_word(sample: Sample) -> str:
    """What tells the entries of an exposure apart."""
    if not sample.exposure_map.kinds:
        return "subset"
    kind = "ring" if has_rings(sample) else "kind of tie"
    return f"subset and {kind}" if len(sample.subset_names) > 1 else kind


def values_of(sample: Sample, exposure: Levels) -> Exposure | None:
    """An exposure's levels as text, or as numbers, which are whole where they are counts."""
    if not sample.exposure_map.numeric:
        return name_exposure(sample, exposure)
    number = float if sample.exposure_map.measure == "share" else _whole
    levels = zip(sample.exposure_map.levels, exposure, strict=True)
    return tuple(number(edges[level]) for edges, level in levels) or None


def _whole(value: Any) -> float:
    return int(value) if value == int(value) else float(value)


def per_subset(names: Sequence[str], given: object, option: str) -> tuple[float, ...]:
    """One number per subset, from a number, a sequence, or a mapping by the subsets' names."""
    values: Any = given
    if hasattr(given, "keys"):
        by_name = {str(name): value for name, value in dict(values).items()}
        values = [by_name[name] for name in names] if set(by_name) == set(names) else None
    elif isinstance(given, numbers.Real):
        values = [given] * len(names)
    if not (
        isinstance(values, Sequence | np.ndarray)
        and len(values) == len(names)
        and all(isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in values)
    ):
        wanted = f"one number for each of {', '.join(names)}" if any(names) else "a number"
        raise PyhetintError(f"{option}={given!r} cannot be read. Give {wanted}.")
    return tuple(float(value) for value in values)


def read_exposure(sample: Sample, given: object, option: str) -> Levels:
    """The levels of an exposure that the user wrote as its label does."""
    axes, exposure_map = axes_of(sample), sample.exposure_map
    if not axes:
        if given is None or np.size(np.asarray(given, dtype=object)) == 0:
            return ()
        raise PyhetintError(f'There is no exposure under measure="none": use {option}=None.')
    if not exposure_map.numeric:
        return _read_label(exposure_map.labels, given, option)
    if len(axes) > 1 and isinstance(given, numbers.Real) and given:
        given = [given]
    levels = []
    for subset, value in enumerate(per_subset(axes, given, option)):
        edges, names = exposure_map.levels[subset], exposure_map.names[subset]
        level = int(np.abs(edges - value).argmin())
        if abs(edges[level] - value) > 1e-9 and float(names[level]) != value:
            listed = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
            raise PyhetintError(
                f"{option}: {value:g} is not a level of exposure"
                f"{f' to {axes[subset]}' if axes[subset] else ''}. The levels are {listed}."
            )
        levels.append(level)
    return tuple(levels)


def _read_label(labels: tuple[str, ...], given: object, option: str) -> Levels:
    if isinstance(given, tuple | list) and len(given) == 1:
        given = given[0]
    if (label := spell(given)) not in labels:
        raise PyhetintError(
            f"{option}: {given!r} is not a level of exposure. The levels are {listing(labels, 12)}."
        )
    return (labels.index(label),)


def read_cell(sample: Sample, given: object, option: str) -> Cell:
    """A cell that the user wrote as ``(z, exposure)``."""
    pair = isinstance(given, tuple | list) and len(given) == 2
    if not (
        isinstance(given, tuple | list) and pair and np.ndim(given[0]) == 0 and given[0] in (0, 1)
    ):
        raise PyhetintError(f"{option}={given!r} must be (z, exposure), with z equal to 0 or 1.")
    return Cell(int(given[0]), read_exposure(sample, given[1], option))


def read_names(given: object) -> list[str]:
    """One name, or each of several."""
    single = isinstance(given, str) or not isinstance(given, Sequence | set | np.ndarray | Mapping)
    return [str(name) for name in ([given] if single else given)]  # type: ignore[attr-defined]


def read_subsets(sample: Sample, given: object, option: str) -> list[int]:
    """The codes of one or several subsets that the user named."""
    names = read_names(given)
    for name in names:
        if not name or name not in sample.subset_names:
            known = ", ".join(sample.subset_names)
            remedy = f"The subsets are {known}." if known else "The formula has no subsets=."
            raise PyhetintError(f"{option}: there is no subset {name!r}. {remedy}")
    return [sample.subset_names.index(name) for name in names]
