"""Which of a line's coefficients the data identifies, and why not the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhetint._types import Bools, Floats
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.linear.line import Cloud, Line
from pyhetint.estimation.linear.regressors import Regressor, Spread
from pyhetint.nuisance.outcome.ols import OlsFit
from pyhetint.numerics.absorb import nests
from pyhetint.numerics.grouping import compress, count_distinct


def faults(fit: Fit, line: Line) -> list[str | None]:
    """For each regressor, why its coefficient cannot be estimated; ``None`` if it can.

    A smooth pi may hold variation that only a model sees, so the outcomes seen must have it too.
    """
    clouds, least = line.planned, fit.settings.min_clusters
    for axis, name in enumerate(fit.sample.exposure_map.axes):
        if _in_one_bin(clouds, axis, least):
            what = f"exposure to {name}" if name else "exposure"
            reason = f"at any one size the {what} varies only within one bin: use finer bins="
            return [reason] * len(line.regressors)
    values = [cloud.by_cell(line.regressors, line.centre) for cloud in clouds]
    weighted = Spread.total(map(Cloud.spread, clouds, values))
    seen = _observed(clouds, values, [cloud.pi.known for cloud in clouds])
    solid = _observed(clouds, values, [c.pi.known * c.pi.supported[:, None] for c in clouds])
    if any(len(cloud.masses) > 1 or not cloud.pi.answered.all() for cloud in clouds):
        # A cell with support may still have only a stray unit in some class or group.
        solid = Spread(np.zeros_like(seen.gram), seen.size)
    lost, tied = _lost_to_regression(clouds), _tied(line, values, seen)

    reasons: list[str | None] = []
    for index, regressor in enumerate(line.regressors):
        if index not in weighted.rank.identified or index not in seen.rank.identified:
            reasons.append(_why_aliased(fit, regressor, (weighted.varies & seen.varies)[index]))
        elif tied[index]:
            reasons.append(_why_aliased(fit, regressor, varies=True))
        elif regressor in lost:
            reasons.append("the regression cannot tell it from its covariates or fixed effects")
        elif index not in solid.rank.identified and _rests_on_few(fit, clouds, values, seen, index):
            reasons.append(f"it rests on fewer than {least} clusters")
        else:
            reasons.append(None)
    counting = "" if fit.sample.responded is None else ", counting only units with an outcome"
    return [reason and reason + counting for reason in reasons]


def _in_one_bin(clouds: Sequence[Cloud], axis: int, least: int) -> bool:
    """Whether an exposure varies within each class's commonest bin, and few groups lie outside.

    The cells then tell its slope only by chance, and the other coefficients depend on that slope.
    """
    varies, outside = False, []
    for cloud in clouds:
        if cloud.unbinned is None:
            return False
        pi, stratum = cloud.pi, cloud.pi.fitted.stratum
        units = np.flatnonzero(pi.weights)
        classes, _ = compress(pi.classes[units] * pi.recurring)
        level, count = compress(stratum.sample.exposure[axis, stratum.rows[units]])
        table = np.bincount(classes * count + level, minlength=(classes.max() + 1) * count)
        inside = level == table.reshape(-1, count).argmax(axis=1)[classes]
        varies |= not nests(classes[inside], cloud.unbinned[axis, units[inside]])
        outside.append(pi.fitted.group[units[~inside]])
    return varies and count_distinct(np.concatenate(outside)) < least


def _tied(line: Line, values: list[Floats], seen: Spread) -> Bools:
    """The regressors that only the numbers of neighbours tell from own treatment.

    Where own treatment fixes the exposure, a slope would merely say how its effect goes with size.
    """
    clouds, spreads = line.planned, []
    for z in (0, 1):
        arms = [np.array([[cell.z == z] for cell in c.pi.fitted.stratum.cells]) for c in clouds]
        tables = [cloud.pi.known * arm for cloud, arm in zip(clouds, arms, strict=True)]
        spreads.append(_observed(clouds, values, tables))
    slopes = np.array([bool(regressor.axes) for regressor in line.regressors])
    tied = slopes & seen.varies & ~Spread.total(spreads).varies
    return tied | ([each == Regressor(own=True) for each in line.regressors] & tied.any())


def _observed(clouds: Sequence[Cloud], values: list[Floats], tables: list[Floats]) -> Spread:
    return Spread.total(map(Cloud.observed, clouds, values, tables))


def _rests_on_few(
    fit: Fit, clouds: Sequence[Cloud], values: list[Floats], seen: Spread, index: int
) -> bool:
    """Whether a coefficient is lost without the few error groups that bear on it most."""
    bearing, row = np.zeros(fit.n_groups), seen.inverse()[index]
    for cloud, own in zip(clouds, values, strict=True):
        pi, by_cell = cloud.pi, row @ own
        means = by_cell @ pi.as_shares(pi.known)[0]
        gaps = by_cell[pi.fitted.stratum.cell] - (pi.by_unit(means) if pi.recurring else means)
        bearing += np.bincount(pi.fitted.group, pi.answered * gaps**2, fit.n_groups)
    count = min(fit.settings.min_clusters - 1, fit.n_groups)
    most = np.argpartition(bearing, -count)[-count:]
    if bearing[most].sum() < 0.2 * bearing.sum():
        return False
    tables = [c.pi.table(c.pi.answered * ~np.isin(c.pi.fitted.group, most)) for c in clouds]
    return index not in _observed(clouds, values, tables).rank.identified


def _lost_to_regression(clouds: Sequence[Cloud]) -> set[Regressor]:
    """The regressors that a regression's other terms explain, in every stratum."""
    lost = []
    for cloud in clouds:
        outcome = cloud.pi.fitted.outcome
        keys = outcome.unidentified() if isinstance(outcome, OlsFit) else []
        lost.append({Regressor(*key) for key in keys})
    return set.intersection(*lost)


def _why_aliased(fit: Fit, regressor: Regressor, varies: bool) -> str:
    if varies:
        return "aliased with other terms: treatments and exposures move together"
    what = "exposure" if regressor.axes else "own treatment"
    what = "the exposure of the treated" if regressor.own and regressor.axes else what
    fixed = fit.settings.propensity is None or fit.sample.exposure_map.given
    return f"{what} does not vary" + " among units with the same neighbours" * (not fixed)
