"""The words and number formats that tables and plots share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import listing
from pyhetint.estimation.cells import has_rings
from pyhetint.estimation.plan import Exposure, Term
from pyhetint.report.study import View

_STARS = {0.001: "***", 0.01: "**", 0.05: "*", 0.1: "."}
_MEASURES = {
    "count": "number of treated neighbours",
    "share": "share of neighbours treated",
    "any": "whether any neighbour is treated",
    "none": "none (no interference)",
}
_EFFECTS = {
    "ADE": "Direct effects on",
    "direct": "Direct effects on",
    "ASE": "Spillover effects on",
    "CADE": "Complier direct effects on",
    "CASE": "Complier spillover effects on",
    "indirect": "Indirect effects on",
    "total": "Total effects on",
    "overall": "Overall effects on",
    "mean": "Mean outcomes of",
    "contrast": "Contrasts for",
    **dict.fromkeys(("own", "peer", "own_peer"), "Linear summary for"),
}


def describe_exposure(view: View) -> str:
    """What the exposure measures, such as ``number of treated neighbours by role``."""
    sample, term = view.study.analysis.fit.sample, view.study.source.specification.exposure
    exposure_map = sample.exposure_map
    if exposure_map.given:
        text = given_name(view) + ", the cluster's arm" * exposure_map.arm
    else:
        text = _MEASURES[exposure_map.measure]
    if exposure_map.levels and not exposure_map.given:
        text += " in the network" * (sample.ties is not None)
        if term.subsets is not None:
            text += f", by {term.subsets.name} ({', '.join(sample.subset_names)})"
        if exposure_map.kinds:
            kind = "ring" if has_rings(sample) else "kind of tie"
            text += f", by {kind} ({', '.join(exposure_map.kinds)})"
    if exposure_map.binned:
        edges = dict.fromkeys(listing(names, 8) for names in exposure_map.names)
        text += f", in bins from {' and from '.join(edges)}"
    return text


def given_name(view: View) -> str:
    """The column that ``given=`` names."""
    given = view.study.source.specification.exposure.given
    return "exposure" if given is None else given.name


def describe_block(view: View, term: Term) -> str:
    """What the effects that are like this one are, such as ``Direct effects on child``."""
    if term.effect == "ratio":
        return "Ratios"
    if term.effect.startswith("complier_"):
        text = describe_block(view, replace(term, effect=term.effect.removeprefix("complier_")))
        return f"Complier {text[0].lower()}{text[1:]}"
    column = view.study.source.specification.exposure.subsets
    levels = [(column and column.name, term.subset), (view.selection.by_name, term.group)]
    having = " and ".join(f"{name} = {level}" for name, level in levels if level is not None)
    who = "units" if having else "all units"
    if term.z is not None and term.effect != "contrast":
        who = "treated units" if term.z else "untreated units"
    text = f"{_EFFECTS[term.effect]} {who}" + f" with {having}" * bool(having)
    if term.baseline is not None and view.estimates.kind != "allocation":
        text += f", against exposure {spell_exposure(view, term.baseline)}"
    return text


def describe_alphas(view: View) -> str:
    """How to read an allocation with one probability per subset; empty if there is none."""
    terms = view.estimates.terms
    if view.estimates.kind == "allocation" and any(len(term.exposure or ()) > 1 for term in terms):
        return f", as {'/'.join(view.estimates.axes)}"
    return ""


def level_names(view: View, exposure: Exposure) -> list[str]:
    """An exposure's entries as labels print them."""
    exposure_map = view.study.analysis.fit.sample.exposure_map
    if not exposure_map.numeric:
        return [str(value) for value in exposure]
    named = exposure_map.measure in ("share", "given")
    if view.estimates.kind in ("allocation", "smoothed") or not named:
        return [f"{value:g}" for value in exposure]
    levels = zip(exposure_map.levels, exposure_map.names, exposure, strict=True)
    return [names[int(np.searchsorted(edges, value))] for edges, names, value in levels]


def spell_exposure(view: View, exposure: Exposure) -> str:
    names = level_names(view, exposure)
    return names[0] if len(names) == 1 else f"({','.join(names)})"


def spell_exposures(view: View, exposures: Iterable[Exposure]) -> dict[Exposure, str]:
    """Exposures in the order of their levels, each as it is written."""
    labels = view.study.analysis.fit.sample.exposure_map.labels
    ordered = sorted(exposures, key=lambda each: (labels.index(each[0]),) if labels else each)
    return {exposure: spell_exposure(view, exposure) for exposure in ordered}


def exposure_label(view: View) -> str:
    """What an axis of exposures shows."""
    axes = view.estimates.axes
    entries = f" to ({', '.join(axes)})" * (len(axes) > 1)
    return f"Exposure{entries}: {describe_exposure(view).split(',')[0]}"


def number_format(values: Floats, errors: Floats, digits: int) -> Callable[[float], str]:
    """One format for a column, of at most 12 digits.

    It shows ``digits`` digits of the smallest standard error where there is room.
    """
    lowest = math.floor(math.log10(errors.min()))
    highest = math.floor(math.log10(max(np.abs(values).max(), errors.max())))
    decimals = min(max(digits - 1 - lowest, 0), 11 - max(highest, 0))
    if max(-lowest, 0) <= decimals <= 8 and lowest < 8:
        # Adding zero takes the sign off a figure that rounds to nothing.
        return lambda value: f"{round(value, decimals) + 0.0:.{decimals}f}"
    # Estimates far above their errors need more digits to be told apart.
    more, near = min(max(digits, highest - lowest + 1), 7), 10 * errors.max()
    return lambda value: f"{value:.{digits if abs(value) < near else more}e}"


def stars(pvalue: float) -> str:
    return next((marks for level, marks in _STARS.items() if pvalue < level), "")


def format_pvalue(pvalue: float) -> str:
    if pvalue < 2e-16:
        return "<2e-16"
    return f"{pvalue:.1e}" if pvalue < 1e-4 else f"{pvalue:.4f}"
