"""The linear summary: the coefficients of own treatment, of exposure and of their product."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import SupportError, check_choice
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.linear.coefficients import coefficients_of
from pyhetint.estimation.linear.identification import faults
from pyhetint.estimation.linear.line import Line, clouds_of
from pyhetint.estimation.linear.line_outcome import SMALL, among_many, mostly_small, refit_for
from pyhetint.estimation.linear.regressors import Regressor, straight
from pyhetint.estimation.plan import Estimand, Plan, Term, make_label
from pyhetint.estimation.population import Scope
from pyhetint.estimation.support import Support
from pyhetint.nuisance.outcome.ols import OlsModel
from pyhetint.sample.arrays import Sample

EFFECTS = ("own", "peer", "own_peer")
_SPECS = ("interacted", "additive")


def plan_linear(
    support: Support, scopes: Sequence[Scope], spec: str | None = None, over: str | None = None
) -> Plan:
    """A line for each subset and group or, ``over`` the subsets, one for each group."""
    fit, sample = support.fit, support.fit.sample
    plan = Plan("linear", sample.exposure_map.axes)
    lines = list(lines_of(support, scopes, spec, over))
    for who, line in lines:
        arms = [support.arm_clusters(line.population, z) for z in (0, 1)]
        reasons = faults(fit, line)
        components = coefficients_of(line, [k for k, why in enumerate(reasons) if why is None])
        for index, (regressor, reason) in enumerate(zip(line.regressors, reasons, strict=True)):
            term = _term(sample, who, regressor)
            if reason is None:
                count = min(arms) if regressor.own else arms[0] or arms[1]
                plan.estimands.append(Estimand(term, ({components[index]: 1.0},), count))
            else:
                plan.skipped.append((term, reason))
    if not plan.estimands:
        first: dict[str, str] = {}
        for term, reason in plan.skipped:
            first.setdefault(reason, f"{term.label}: {reason}")
        listed = "; ".join(list(first.values())[:3])
        raise SupportError(f"No coefficient of the line can be estimated ({listed}).")
    plan.notes += _notes(fit, [line for _, line in lines])
    return plan


def lines_of(
    support: Support, scopes: Sequence[Scope], spec: str | None, over: str | None
) -> Iterator[tuple[tuple[str | None, str | None], Line]]:
    """Each line, after the names of its subset and its group."""
    check_choice("spec", spec, (None, *_SPECS))
    check_choice("over", over, (None, "subset"))
    fit, sample = support.fit, support.fit.sample
    if len(sample.exposure_map.labels) > 2:
        raise SupportError(
            "The levels of this exposure are text, so no line runs through them. Give given= a "
            "column of numbers, or compare the levels with ade() and ase()."
        )
    spec = spec or ("additive" if regression_spec(fit) == "additive" else "interacted")
    regressors = straight(len(sample.exposure), spec == "interacted")
    regression = None
    if regression_spec(fit) in _SPECS and regression_spec(fit) != spec:
        regression = OlsModel(spec)
    blocks = [support.subsets] if over else [[subset] for subset in support.subsets]
    for subsets, scope in itertools.product(blocks, scopes):
        population = support.population(subsets, (), scope)
        if clouds := clouds_of(fit, population):
            # An axis on which nobody has a neighbour has no slope, even in principle.
            present = np.any([c.pi.fitted.stratum.compositions.any(axis=1) for c in clouds], axis=0)
            present |= sample.exposure_map.given
            possible = tuple(each for each in regressors if present[list(each.axes)].all())
            centre = np.sum([c.exposure @ (c.pi.shares @ c.masses) for c in clouds], axis=0)
            name = None if over else sample.subset_names[subsets[0]] or None
            yield (name, scope.name), Line(population, possible, centre, clouds, regression)


def regression_spec(fit: Fit) -> str | None:
    """The ``spec`` of `ols`; ``None`` for the other estimators."""
    model = fit.settings.outcome
    return model.spec if isinstance(model, OlsModel) else None


def _term(sample: Sample, who: tuple[str | None, str | None], regressor: Regressor) -> Term:
    effect = "own" if not regressor.axes else "own_peer" if regressor.own else "peer"
    axis = sample.exposure_map.axes[regressor.axes[0]] if regressor.axes else None
    return Term(
        make_label(effect, None, who, [axis] if axis else ()), effect, *who, axis=axis or None
    )


def _notes(fit: Fit, lines: Sequence[Line]) -> Iterator[Note]:
    if fit.sample.exposure_map.binned and regression_spec(fit):
        yield Note("The line takes each bin of exposure at its lower edge.")
    refits = [refit_for(fit, line.planned, line.regression) for line in lines]
    yield from (refit.note(fit) for refit in dict.fromkeys(refits) if refit)
    if regression_spec(fit) and any(len(line.planned) > 1 for line in lines):
        yield Note("This line averages separate regressions, each by the variation in it.")
    as_fitted = [line.planned for line, refit in zip(lines, refits, strict=True) if refit is None]
    if not regression_spec(fit) and any(among_many(fit, clouds) for clouds in as_fitted):
        text = (
            "Among so many neighbours, weights alone remove only part of the confounding that an "
            "outcome model leaves. Compare with aipw() under its default outcome model."
        )
        yield Note(text, serious=_weights_alone_adjust(fit))
    elif _weights_alone_adjust(fit) and any(map(mostly_small, as_fitted)):
        text = (
            f"Most cells have under {SMALL} clusters, too few for weights alone to remove the "
            "confounding. Use aipw() with its default outcome model, or bins=."
        )
        yield Note(text, serious=True)


def _weights_alone_adjust(fit: Fit) -> bool:
    """Whether some covariate is in the propensity and in no outcome model."""
    if fit.settings.estimator == "ipw":
        return bool(fit.propensity_task.matrix.names)
    return fit.settings.propensity is not None and fit.propensity_knows_more
