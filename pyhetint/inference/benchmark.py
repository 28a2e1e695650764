"""How strong a confounder some observed terms are, measured by refitting without them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, listing, nearest
from pyhetint.estimation.fit import Fit, fit_models
from pyhetint.estimation.scoring.scores import score
from pyhetint.formula.expression import SUMMARIES
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.bias_bounds import Moments, by_population, moments, residuals
from pyhetint.inference.estimates import Estimates
from pyhetint.sample.arrays import ModelMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COLLINEAR = 1e-7
_SUMMARY = re.compile(rf"(?<![\w.])({'|'.join(SUMMARIES)})\(")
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

    nu2, shift = short.nu2, estimates.contrasts @ np.nan_to_num(scores.values - basis.values)
    if len(summaries := _implied_summaries(fit, terms)):
        explained, moved = _explained_by(summaries, refit, estimates, scores.loadings)
        nu2, shift = nu2 - explained, shift - moved

    gain_y, gain_d = np.maximum(short.sigma2 - full.sigma2, 0), np.maximum(full.nu2 - nu2, 0)
    most = np.sqrt(gain_y * gain_d)
    columns = set().union(*map(_columns, terms))
    return Benchmark(
        terms,
        tuple(term for term in known if term not in terms and columns & _columns(term)),
        np.minimum(gain_y / np.maximum(full.sigma2, 1e-300), 1.0),
        np.minimum(gain_d / np.maximum(nu2, 1e-300), 1.0),
        shift,
        np.clip(shift / np.where(most > 0, most, np.nan), -1.0, 1.0),
    )


def _implied_summaries(fit: Fit, terms: Sequence[str]) -> Floats:
    """The lines of the neighbours' summaries among ``terms`` whose columns the propensity keeps.

    It predicts each neighbour's treatment from that neighbour's own ``x``, and so knows
    ``mean(x)`` even when that term is left out.
    """
    kept = [term for term in fit.propensity_task.matrix.terms if term not in terms]
    columns = set().union(*map(_columns, kept))
    implied = {term for term in terms if _SUMMARY.search(term) and columns & _columns(term)}
    lines = {
        name: line
        for matrix in (fit.outcome_task.matrix, fit.propensity_task.matrix)
        for name, term, line in zip(matrix.names, matrix.terms, matrix.values, strict=True)
        if term in implied
    }
    return np.array(list(lines.values()))


def _explained_by(
    lines: Floats, refit: Fit, estimates: Estimates, loadings: csr_array
) -> tuple[Floats, Floats]:
    """The parts of each effect's nu^2 and estimate that ``lines`` still explain in a refit.

    In each cell the representer is regressed on them, given the terms that stayed. Probabilities
    multiply, so the slopes are in proportion to the inverse propensity that those terms predict.
    """
    from scipy.linalg import orth

    contrasts, errors = estimates.contrasts, residuals(refit)
    explained, moved = np.zeros((2, len(contrasts)))
    rows = np.concatenate([fitted.stratum.rows for fitted in refit.strata])
    spans = [
        slice(fitted.start + span.start, fitted.start + span.stop)
        for fitted in refit.strata
        for span in fitted.stratum.cells.values()
    ]
    kept = np.vstack([refit.outcome_task.matrix.values, refit.sample.composition])
    kept, dropped = _standardized(kept[:, rows]), _standardized(lines[:, rows])
    inverse = np.concatenate([fitted.inverse for fitted in refit.strata])
    by_unit = loadings.T.tocsr()
    for effects, weights in by_population(refit, estimates.basis.components, loadings, contrasts):
        for span in spans:
            if not (root := np.sqrt(weights[span, None])).any():
                continue
            given = orth(root * kept[span], _COLLINEAR)
            level = given @ (given.T @ (root * inverse[span, None])) / np.where(root > 0, root, 1.0)
            axes = _new_axes(given, level * _new_axes(given, root * dropped[span]))
            along = contrasts[effects] @ (
                by_unit[span].T @ (axes / np.where(root > 0, root, np.inf))
            )
            explained[effects] += (along**2).sum(axis=1)
            moved[effects] += along @ (errors[span] @ (root * axes))
    return explained, moved


def _new_axes(given: Floats, columns: Floats) -> Floats:
    """Orthonormal columns for what ``columns`` add to the orthonormal ones ``given``."""
    from scipy.linalg import orth

    axes = orth(np.column_stack([given, columns / np.abs(columns).max(initial=1e-300)]), _COLLINEAR)
    overlap = given.T @ axes
    shared, turns = np.linalg.eigh(overlap.T @ overlap)
    return axes @ turns[:, shared < 0.5]


def _standardized(lines: Floats) -> Floats:
    """Units by terms, after a constant."""
    centred, spread = lines.T - lines.mean(axis=1), lines.std(axis=1)
    return np.column_stack([np.ones(len(centred)), centred / np.where(spread > 0, spread, 1.0)])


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
