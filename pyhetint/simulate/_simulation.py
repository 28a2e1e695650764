"""One simulated data set with its true effects."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd
from numpy.typing import ArrayLike

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError
from pyhetint.nuisance.experiments.designs import KnownDesign
from pyhetint.simulate._response import Outcomes


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated data set, its true effects and the formula that suits it.

    The simulators return one. Build your own to use :func:`monte_carlo` on another design, or add
    to a simulator's truth with ``dataclasses.replace(simulation, truth=...)``.

    Attributes
    ----------
    data : pandas.DataFrame
        One row per unit.
    truth : pandas.Series
        The population's effects, under the labels that the estimators give them. A dict is
        accepted.
    formula : str
        The correctly specified formula.
    edges : pandas.DataFrame or None
        A network's ties (unit, its neighbour), which ``formula`` calls ``edges``.
    propensity : design or None
        An experiment's known design, for the estimators' ``propensity=``.
    """

    data: pd.DataFrame
    truth: pd.Series
    formula: str
    edges: pd.DataFrame | None = None
    propensity: KnownDesign | None = field(default=None, kw_only=True)
    _response: Outcomes | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        truth = pd.Series(self.truth) if isinstance(self.truth, dict) else self.truth
        if not isinstance(truth, pd.Series) or (len(truth) and truth.dtype.kind not in "iuf"):
            raise PyhetintError("truth must be a Series or a dict from labels to numbers.")
        if not truth.index.is_unique:
            repeated = truth.index[truth.index.duplicated()][0]
            raise PyhetintError(f"truth holds {repeated!r} twice. Give each label once.")
        if not isinstance(self.formula, str):
            raise PyhetintError(f"formula={self.formula!r} must be text.")
        object.__setattr__(self, "truth", truth.astype(float))

    def __repr__(self) -> str:
        return (
            f"Simulation({len(self.data):,} rows, {len(self.truth):,} true effects, "
            f"formula={self.formula!r})"
        )

    def potential_outcome(self, z: ArrayLike, exposure: ArrayLike | None = None) -> Floats:
        """Each row's expected outcome in a cell, given the covariates.

        Averaged over a large draw, this gives the truth of any estimand.

        Parameters
        ----------
        z : int or array
            Own treatment, 0 or 1, for all rows or for each.
        exposure : tuple, optional
            One level per subset as the labels print it (a count, or a bin's lower edge), each
            a number or an array over the rows. Without subsets the entry alone will do. By
            default every row keeps the exposure that it has.

        Returns
        -------
        numpy.ndarray
            In the order of the rows as drawn; NaN where a unit has too few neighbours for
            that exposure.
        """
        if self._response is None:
            raise PyhetintError(
                "Only the designs of pyhetint.simulate know their potential outcomes. "
                "Compute them from the model that made your data."
            )
        return self._response.potential(z, exposure)
