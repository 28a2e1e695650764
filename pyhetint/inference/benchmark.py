"""How strong a confounder some observed terms are, measured by refitting without them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, listing, nearest
from pyhetint.estimation.fit import Fit, fit_models
from pyhetint.estimation.scores import score
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.sensitivity import Moments, moments
from pyhetint.sample.arrays import ModelMatrix

_NAME = re.compile(r"`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()")


@dataclass(frozen=True, eq=False)
class Benchmark:
    """What some terms add to both models. Each array has one entry per effect.

    Attributes
    ----------
    terms, related
        The terms that were left out, and those that stayed though they use the same columns.
    cf_y, cf_d
        By what share they cut the residual variance and raise the representer's second moment,
        each relative to the smaller of the two values, and kept between 0 and 1.
    shift, rho
        What leaving them out adds to the estimate, and that as a share of the most it could.
    """

    terms: tuple[str, ...]
    related: tuple[str, ...]
    cf_y: Floats
    cf_d: Floats
    shift: Floats
    rho: Floats


def benchmark(
    analysis: Analysis, estimates: Estimates, full: Moments, names: Sequence[str]
) -> Benchmark:
    """Refit on the same rows, folds and options without the named terms."""
    fit, basis = analysis.fit, estimates.basis
    known = _terms(fit)
    terms = tuple(dict.fromkeys(term for name in names for term in _find(name, known)))
    sample = fit.recipe.sample
    sample = replace(
        sample,
        response_matrix=sample.response_matrix and _without(sample.response_matrix, terms),
        outcome_matrices=(_without(fit.outcome_task.matrix, terms),),
        propensity_matrices=(_without(fit.propensity_task.matrix, terms),),
    )
    refit = fit_models(sample, fit.settings, fit.outcome_task.groups)
    scores = score(refit, basis.components, plain=analysis.variance.cov_type == "score")
    short = moments(refit, basis.components, scores.loadings, estimates.contrasts)

    gain_y, gain_d = np.maximum(short.sigma2 - full.sigma2, 0), np.maximum(full.nu2 - short.nu2, 0)
    shift = estimates.contrasts @ np.nan_to_num(scores.values - basis.values)
    most = np.sqrt(gain_y * gain_d)
    columns = set().union(*map(_columns, terms))
    return Benchmark(
        terms,
        tuple(term for term in known if term not in terms and columns & _columns(term)),
        np.minimum(gain_y / np.maximum(full.sigma2, 1e-300), 1.0),
        np.minimum(gain_d / np.maximum(short.nu2, 1e-300), 1.0),
        shift,
        np.clip(shift / np.where(most > 0, most, np.nan), -1.0, 1.0),
    )


def _terms(fit: Fit) -> list[str]:
    matrices = fit.outcome_task.matrix, fit.propensity_task.matrix
    terms = [term for matrix in matrices for term in matrix.terms]
    terms += [effect.name for matrix in matrices for effect in matrix.absorbed]
    return list(dict.fromkeys(terms))


def _find(name: str, known: Sequence[str]) -> list[str]:
    """The term of that name or, failing one, all that are made from a column of that name."""
    found = [term for term in known if _spelling(term) == _spelling(name)]
    found = found or [term for term in known if name.strip("`") in _columns(term)]
    if found:
        return found
    if not known:
        raise PyhetintError("benchmark= names covariates to leave out, and the formula has none.")
    raise PyhetintError(
        f"benchmark= names {name!r}, which is not a term of the models. The nearest is "
        f"{nearest(name, known)!r}; the terms are {listing(known, 8)}."
    )


def _spelling(term: str) -> list[str]:
    """The same for a term however it is spaced, quoted or ordered, and with or without C()."""
    factors = re.sub(r"""[\s`'"]""", "", term).split(":")
    return sorted(re.sub(r"^C\(([^(),]*)\)$", r"\1", factor) for factor in factors)


def _columns(term: str) -> set[str]:
    """The names in a term, other than functions and keyword arguments."""
    names = _NAME.findall(re.sub(r"\w+\s*=(?!=)[^,()]*", "", term))
    return {quoted or plain for quoted, plain in names}


def _without(matrix: ModelMatrix, terms: Sequence[str]) -> ModelMatrix:
    kept = [line for line, term in enumerate(matrix.terms) if term not in terms]
    moved = {line: place for place, line in enumerate(kept)}
    factors = [k for k, lines in enumerate(matrix.factors) if moved.keys() >= set(lines)]
    return replace(
        matrix,
        values=matrix.values[kept],
        names=tuple(matrix.names[line] for line in kept),
        terms=tuple(matrix.terms[line] for line in kept),
        absorbed=tuple(effect for effect in matrix.absorbed if effect.name not in terms),
        factors=tuple(tuple(moved[line] for line in matrix.factors[k]) for k in factors),
        categories=tuple(matrix.categories[k] for k in factors),
    )
