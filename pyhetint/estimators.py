"""The three estimators' signatures and documentation."""

from __future__ import annotations

import inspect
from typing import Any

from pyhetint.errors import PyhetintError
from pyhetint.formula.habits import refuse_option
from pyhetint.model import DEFAULTS, Model


def aipw(
    formula: str,
    data: Any,
    *,
    propensity: Any = "multinomial",
    outcome: Any = "cells",
    propensity_terms: str | None = None,
    outcome_terms: str | None = None,
    focal: Any = None,
    average: str = DEFAULTS["average"],
    weights: Any = None,
    by_size: str = "pooled",
    normalize: bool = True,
    trim: float | None = None,
    min_clusters: int = 5,
    treated: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
    **others: Any,
) -> Model:
    """The doubly robust estimator of direct and spillover effects.

    It is consistent if either the propensity model or the outcome model is right.

    Parameters
    ----------
    formula
        ``outcome ~ treatment | exposure(cluster, ...) + covariates | fixed effects``, where the
        last part may be left out. ``y1 + y2 ~`` gives several outcomes with one covariance, and
        ``~ [took ~ offer]`` the effects on compliers. ``exposure()`` counts treated neighbours in
        the cluster or along ``network=``, by ``subsets=``, kind of tie or ``rings=``; with
        ``given=`` it is a column, such as a saturation. A network needs no cluster.
    data
        A pandas or polars frame, or a pyarrow table. It is never changed.
    propensity
        ``"multinomial"``, ``"factored"``, ``"logit"``, ``"mixed"``, ``"kernel"``, a scikit-learn
        classifier, or a known design: `Bernoulli`, `CompleteRandomization`, `TwoStage`,
        `KnownPropensity` or `CustomDesign`. With ``given=``, ``TwoStage()`` reads its numbers from
        the data. A design's ``eligible=`` marks who could be treated.
    outcome
        ``"cells"``, ``"pooled"``, ``"logit"``, ``"matching"`` or a scikit-learn regressor.
    propensity_terms, outcome_terms
        A right-hand side that replaces the formula's covariates in that model. It keeps the
        formula's fixed effects unless it has its own, as in ``"x | school"`` or ``"x | 0"``.
    focal
        A column name or mask: whose outcomes are averaged. All rows still count as neighbours.
    average
        ``"cluster"`` counts each cluster once, and ``"unit"`` each unit.
    weights
        Sampling weights, as a column name or array. With them, say which average you mean:
        ``average="unit"`` is the usual one for survey weights.
    by_size
        ``"pooled"`` fits one pair of models per subset. ``"separate"`` fits one per composition
        and then averages.
    normalize
        Whether the inverse-propensity weights are scaled to sum to one within each cell.
    trim
        Propensities below this are raised to it.
    min_clusters
        An effect needs this many clusters, and at least two, in each of its cells.
    treated
        The treated level of a text or categorical treatment.
    missing
        ``"drop"``, ``"raise"`` or ``"adjust"``. The last takes outcomes as missing at random given
        the cell and the covariates, and gives effects on everyone, not only the respondents.
    formula_engine
        ``"formulaic"`` or ``"patsy"``.
    **others
        Refused, with an error that says what to write instead.

    Examples
    --------
    >>> import pyhetint as phi
    >>> df = phi.simulate.households(500, seed=1).data
    >>> formula = "y ~ z | exposure(cluster, subsets=role) + x + mean(x, by=role)"
    >>> results = phi.aipw(formula, df).fit()
    >>> list(results.params.index[:3])
    ['ADE_child(0,0)', 'ADE_child(0,1)', 'ADE_child(0,2)']
    """
    return _build("aipw", locals())


def ipw(
    formula: str,
    data: Any,
    *,
    propensity: Any = "multinomial",
    propensity_terms: str | None = None,
    focal: Any = None,
    average: str = DEFAULTS["average"],
    weights: Any = None,
    by_size: str = "pooled",
    normalize: bool = True,
    trim: float | None = None,
    min_clusters: int = 5,
    treated: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
    **others: Any,
) -> Model:
    """Inverse-propensity weighting, with no outcome model. The arguments are those of `aipw`.

    Its default standard errors count the estimation of a parametric propensity model.
    """
    return _build("ipw", locals())


def ols(
    formula: str,
    data: Any,
    *,
    spec: str = "interacted",
    outcome_terms: str | None = None,
    focal: Any = None,
    average: str = DEFAULTS["average"],
    weights: Any = None,
    min_clusters: int = 5,
    treated: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
    **others: Any,
) -> Model:
    """The usual spillover regression, reported as the ADEs and ASEs that it implies.

    With subsets, each has its own coefficients. The results' ``regression`` is statsmodels' fit,
    and ``linear()`` gives the coefficients on treatment and exposure. A third part of the formula
    absorbs fixed effects.

    Parameters
    ----------
    spec
        With treatment z, exposure g and covariates x: ``"interacted"`` is ``z * g + x``,
        ``"additive"`` is ``z + g + x``, ``"saturated"`` has one dummy per cell beside x, and
        ``"full"`` is ``z * (g + x)``. The other arguments are those of `aipw`.

    Examples
    --------
    >>> import pyhetint as phi
    >>> df = phi.simulate.households(500, seed=1).data
    >>> list(phi.ols("y ~ z | exposure(cluster) + x", df).fit().regression.params.index)
    ['Intercept', 'z', 'exposure', 'z:exposure', 'x']
    """
    return _build("ols", locals())


def _build(estimator: str, arguments: dict[str, Any]) -> Model:
    """The model for a call to `aipw`, `ipw` or `ols`, given that function's ``locals()``."""
    options = {name: value for name, value in arguments.items() if name in DEFAULTS}
    for name in arguments["others"]:
        if name in DEFAULTS:
            raise PyhetintError(f"{estimator}() has no use for {name}=. Leave it out.")
        if name in inspect.signature(Model.fit).parameters:
            raise PyhetintError(
                f"{name}= belongs to fit(), not to {estimator}(). select_structure takes it in "
                "fit_kwds=."
            )
        refuse_option(estimator, name, options)
    return Model(estimator, arguments["formula"], arguments["data"], options)
