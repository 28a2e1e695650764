"""The results as data frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyhetint.estimation.plan import Exposure
from pyhetint.inference.intervals import margins, two_sided
from pyhetint.report.study import View


def tidy(view: View, alpha: float, joint: bool = False) -> pd.DataFrame:
    """One row per effect."""
    table = view.table
    terms = [estimand.term for estimand in table.estimands]
    statistic = table.values / table.errors
    margin = margins(alpha, table.covariance, table.degrees, joint)
    columns: dict[str, Any] = {
        "term": list(table.labels),
        "effect": [term.effect for term in terms],
        "subset": [term.subset for term in terms],
        "z": pd.array([term.z for term in terms], dtype="Int64"),
        "exposure": [exposure_entry(term.exposure) for term in terms],
        "baseline": [exposure_entry(term.baseline) for term in terms],
        "estimate": table.values,
        "std_error": table.errors,
        "statistic": statistic,
        "df": table.degrees,
        "p_value": two_sided(statistic, table.degrees),
        "conf_low": table.values - margin,
        "conf_high": table.values + margin,
        "n_clusters": np.array([estimand.n_clusters for estimand in table.estimands]),
    }
    if view.selection.by_name is not None:
        columns["group"] = [term.group for term in terms]
    return pd.DataFrame(columns, copy=True)


def exposure_entry(exposure: Exposure | None) -> Any:
    """A tuple, or a number where the exposure has a single entry."""
    return exposure[0] if exposure and len(exposure) == 1 else exposure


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
        "n_effects": len(view.table.labels),
        "n_skipped": len(view.table.skipped),
        "propensity_model": settings.propensity.description if settings.propensity else "none",
        "outcome_model": settings.outcome.description,
        "average": settings.average,
        "cov_type": study.analysis.variance.cov_type,
        "trim": settings.trim,
        "n_trimmed": sum(int(fitted.trimmed.sum()) for fitted in fit.strata),
    }
    return pd.DataFrame([row])


def skipped(view: View) -> pd.DataFrame:
    rows = [(term.label, reason) for term, reason in view.table.skipped]
    return pd.DataFrame(rows, columns=["term", "reason"])


def influence(view: View) -> pd.DataFrame:
    """Error groups by effects."""
    study, table = view.study, view.table
    ids = study.source.cluster_ids if study.groups is None else study.groups.ids
    index = pd.Index(ids, name=study.groups.name if study.groups else study.source.cluster_name)
    values = table.basis.scores.influence.T @ table.contrasts.T
    return pd.DataFrame(values, index, list(table.labels))
