"""Bias, error, coverage and rejection rates, each with its Monte Carlo error."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

_KEYS = ["estimator", "term"]


def performance(
    draws: pd.DataFrame, truths: Mapping[str, Sequence[float]], n_draws: int, alpha: float
) -> pd.DataFrame:
    """Summarise the long frame of draws by estimator and term."""
    error = draws["estimate"] - draws["truth"]
    keys = [draws[key] for key in _KEYS]

    def rate(hit: pd.Series, known: pd.Series) -> pd.Series:
        """An interval or a p-value that some draws lack counts as a miss in those."""
        return hit.astype(float).where(known.groupby(keys).transform("any").astype(bool))

    has_interval = draws[["conf_low", "conf_high"]].notna().all(axis=1)
    covered = draws["truth"].between(draws["conf_low"], draws["conf_high"])
    # Where the truth changes between draws, the spread that matters is the error's.
    spread = error.fillna(draws["estimate"])
    values = pd.DataFrame(
        {
            "truth": draws["truth"],
            "bias": error,
            "spread": spread,
            "squares": (spread - spread.groupby(keys).transform("mean")) ** 2,
            "std_error": draws["std_error"],
            "mse": error**2,
            "coverage": rate(covered, has_interval).where(draws["truth"].notna()),
            "rejection": rate(draws["p_value"] < alpha, draws["p_value"].notna()),
        }
    )
    groups = values.groupby(keys, sort=False)
    index = _index(draws, list(truths))
    mean, mc_error = groups.mean().reindex(index), groups.sem().reindex(index)
    reported = groups.size().reindex(index, fill_value=0)
    share = reported / n_draws
    sd, rmse = groups["spread"].std().reindex(index), mean["mse"] ** 0.5
    unreported = [np.mean(truths.get(term, np.nan)) for term in index.get_level_values("term")]
    columns = {
        "truth": mean["truth"].where(reported > 0, np.array(unreported)),
        "reported": reported,
    }
    measures = {
        "share_reported": (share, (share * (1 - share) / n_draws) ** 0.5),
        "bias": (mean["bias"], mc_error["bias"]),
        "sd": (sd, _error_of_root(sd, mc_error["squares"])),
        "std_error": (mean["std_error"], mc_error["std_error"]),
        "rmse": (rmse, _error_of_root(rmse, mc_error["mse"])),
        "mse": (mean["mse"], mc_error["mse"]),
        "coverage": (mean["coverage"], mc_error["coverage"]),
        "rejection": (mean["rejection"], mc_error["rejection"]),
    }
    for name, (value, value_error) in measures.items():
        columns[name], columns[f"{name}_mcse"] = value, value_error
    return pd.DataFrame(columns, index=index)


def _error_of_root(root: pd.Series, error_of_square: pd.Series) -> pd.Series:
    """The delta method, which needs no normal estimates."""
    return error_of_square / (2 * root.mask(root == 0, 1.0))


def _index(draws: pd.DataFrame, true_terms: list[str]) -> pd.MultiIndex:
    """Each estimator's terms, with the true effects of the same kinds that it never reported."""
    pairs = []
    for estimator, column in draws.groupby("estimator", sort=False)["term"]:
        seen = dict.fromkeys(column.unique())
        kinds = {_kind(term) for term in true_terms if term in seen}
        terms = dict.fromkeys(term for term in true_terms if _kind(term) in kinds) | seen
        pairs += [(estimator, term) for term in terms]
    return pd.MultiIndex.from_tuples(pairs, names=_KEYS)


def _kind(term: str) -> str:
    """``ADE_child(1,0)`` and ``ADE_parent(0,0)`` are of a kind; other labels stand alone."""
    match = re.fullmatch(r"(ADE|ASE0|ASE1)(_.*)?\(.*\)", term)
    return f"{match[1]}()" if match else term
