"""The results as data frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyhetint.estimation.plan import Exposure
from pyhetint.report.study import View

# Columns that hold numbers in some fits only.
_TEXT = ("exposure", "baseline", "subset", "group")


def tidy(view: View, alpha: float, joint: bool = False) -> pd.DataFrame:
    """One row per effect."""
    estimates = view.estimates
    terms = list(estimates.terms)
    statistic = estimates.values / estimates.errors
    margin = estimates.margins(alpha, joint)
    columns: dict[str, Any] = {
        "term": list(estimates.labels),
        "effect": [term.effect for term in terms],
        "subset": [term.subset for term in terms],
        "z": pd.array([term.z for term in terms], dtype="Int64"),
        "exposure": [exposure_entry(term.exposure) for term in terms],
        "baseline": [exposure_entry(term.baseline) for term in terms],
        "estimate": estimates.values,
        "std_error": estimates.errors,
        "statistic": statistic,
        "df": estimates.degrees,
        "p_value": estimates.pvalues,
        "conf_low": estimates.values - margin,
        "conf_high": estimates.values + margin,
        "n_clusters": estimates.n_clusters,
    }
    if view.selection.by_name is not None:
        columns["group"] = [term.group for term in terms]
    return pd.DataFrame(columns, copy=True)


def exposure_entry(exposure: Exposure | None) -> Any:
    """A tuple, or a number where the exposure has a single entry."""
    return exposure[0] if exposure and len(exposure) == 1 else exposure


def flatten(frame: pd.DataFrame) -> pd.DataFrame:
    """Only text and numbers, each column of one type whatever the fit.

    An exposure is text such as ``1,0``. Absent text is empty, and an absent number is NaN, as is
    an infinite one, which Stata and Excel cannot hold. Text that starts with ``=`` gets an
    apostrophe, without which Excel would store a formula in its place.
    """
    columns: dict[str, Any] = {}
    for name, column in frame.items():
        if name in _TEXT or column.dtype.kind not in "biuf":
            columns[name] = pd.Series([*map(_as_text, column)], frame.index, dtype=str)
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind != "f":
            columns[name] = column.astype(np.int64)
        else:
            columns[name] = column.astype(float).replace([np.inf, -np.inf], np.nan)
    return pd.DataFrame(columns)


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    if pd.isna(value):
        return ""
    text = f"{value:.15g}" if isinstance(value, float) else str(value)
    return f"'{text}" if text.startswith("=") else text


def glance(view: View) -> pd.DataFrame:
    """One row for the fit."""
    study, fit = view.study, view.study.analysis.fit
    settings = fit.settings
    row = {
        "estimator": settings.estimator,
        "formula": study.source.specification.text,
        "outcome": study.source.outcome_name,
        "treatment": study.source.treatment_name,
        "nobs": study.nobs,
        "n_clusters": study.n_clusters,
        "n_groups": fit.n_averaged_groups,
        "n_dropped": sum(study.source.dropped.values()),
        "n_effects": len(view.estimates.labels),
        "n_skipped": len(view.estimates.skipped),
        "propensity_model": settings.propensity.description if settings.propensity else "none",
        "outcome_model": settings.outcome.description,
        "average": settings.average,
        "cov_type": study.analysis.variance.cov_type,
        "trim": settings.trim,
        "n_trimmed": sum(int(fitted.trimmed.sum()) for fitted in fit.strata),
    }
    return pd.DataFrame([row])


def skipped(view: View) -> pd.DataFrame:
    rows = [(term.label, reason) for term, reason in view.estimates.skipped]
    return pd.DataFrame(rows, columns=["term", "reason"])


def influence(view: View) -> pd.DataFrame:
    """Error groups by effects."""
    study, estimates = view.study, view.estimates
    ids = study.source.cluster_ids if study.groups is None else study.groups.ids
    index = pd.Index(ids, name=study.groups.name if study.groups else study.source.cluster_name)
    return pd.DataFrame(estimates.influence.T[: len(index)], index, list(estimates.labels))
