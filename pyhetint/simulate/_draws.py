"""Run estimators on a batch of draws and keep plain records of what happened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._warnings import record_warnings
from pyhetint.errors import PyhetintError
from pyhetint.simulate._simulation import Simulation

FIGURES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
DESIGN = "(design)"
UNNAMED = "estimator"


@dataclass
class Records:
    """What some draws gave.

    Attributes
    ----------
    rows
        (draw, estimator, term, truth, *FIGURES) for each term that was reported.
    failures, warnings
        (draw, estimator, message) and (draw, estimator, category, message).
    truths
        Per term, its true value in each draw.
    """

    rows: list[tuple[Any, ...]] = field(default_factory=list)
    failures: list[tuple[int, str, str]] = field(default_factory=list)
    warnings: list[tuple[int, str, str, str]] = field(default_factory=list)
    truths: dict[str, list[float]] = field(default_factory=dict)

    def extend(self, other: Records) -> None:
        """Add the records of later draws."""
        self.rows += other.rows
        self.failures += other.failures
        self.warnings += other.warnings
        for term, values in other.truths.items():
            self.truths.setdefault(term, []).extend(values)


def run_batch(
    design: Callable[..., Simulation],
    estimators: Mapping[str, Callable[[Simulation], Any]],
    alpha: float,
    seeds: Sequence[tuple[int, np.random.SeedSequence]],
) -> Records:
    """Make each numbered draw and apply every estimator to it."""
    import joblib

    records = Records()
    # The draws already fill the workers, and a fit's warnings must stay in this thread.
    with joblib.parallel_config(backend="sequential"):
        for number, seed in seeds:
            _Draw(records, number, alpha).run(partial(design, seed=seed), estimators)
    return records


class _Draw:
    """One draw, writing to its batch's records."""

    def __init__(self, records: Records, number: int, alpha: float) -> None:
        self._records, self._number, self._alpha = records, number, alpha
        self._truth: dict[str, float] = {}

    def run(
        self, make: Callable[[], Any], estimators: Mapping[str, Callable[[Simulation], Any]]
    ) -> None:
        simulation = self._attempt(DESIGN, lambda: _checked(make()))
        if simulation is None:
            return
        self._truth = simulation.truth.to_dict()
        for term, value in self._truth.items():
            self._records.truths.setdefault(term, []).append(value)
        for name, estimator in estimators.items():
            self._attempt(name, partial(self._read, name, partial(estimator, simulation)))

    def _attempt(self, name: str, step: Callable[[], Any]) -> Any:
        """Take a step, noting its warnings; if it fails, note that and return None."""
        result = None
        with record_warnings() as caught:
            try:
                result = step()
            except Exception as error:
                message = f"{type(error).__name__}: {error}"
                self._records.failures.append((self._number, name, message))
        self._records.warnings += [(self._number, name, *warning) for warning in sorted(caught)]
        return result

    def _read(self, name: str, output: Any) -> None:
        """Record the rows of whatever an estimator returned."""
        if isinstance(output, pd.DataFrame):
            self._read_table(name, output)
        elif hasattr(output, "tidy"):
            self._read_table(name, output.tidy(alpha=self._alpha))
        elif hasattr(output, "pvalue"):
            test = {"term": ["test"], "p_value": [np.asarray(output.pvalue, dtype=float).item()]}
            self._read_table(name, pd.DataFrame(test))
        elif isinstance(output, Mapping | list | tuple):
            parts = output.items() if isinstance(output, Mapping) else enumerate(output)
            for key, part in parts:
                label = str(key) if name == UNNAMED else f"{name}.{key}"
                self._attempt(label, partial(self._read, label, part))
        elif callable(output):
            self._read(name, output())
        else:
            raise PyhetintError(
                f"The estimator returned {type(output).__name__}. Return fitted results, a tidy "
                "frame, a test with a pvalue, or a dict or list of these."
            )

    def _read_table(self, name: str, table: pd.DataFrame) -> None:
        if "term" not in table or ("estimate" not in table and "p_value" not in table):
            raise PyhetintError(
                "A tidy frame needs the columns 'term' and 'estimate' or 'p_value'."
            )
        terms = [str(term) for term in table["term"].tolist()]
        if len(set(terms)) < len(terms):
            raise PyhetintError("A tidy frame holds a term twice. Give each row its own label.")
        figures = table.reindex(columns=FIGURES).to_numpy(dtype=float, na_value=np.nan)
        reported = np.isfinite(figures[:, 0 if "estimate" in table else 2])
        for term, values, finite in zip(terms, figures.tolist(), reported, strict=True):
            if finite:
                truth = self._truth.get(term, np.nan)
                self._records.rows.append((self._number, name, term, truth, *values))
            else:
                self._records.failures.append((self._number, name, f"{term} is not finite"))


def _checked(simulation: object) -> Simulation:
    if not isinstance(simulation, Simulation):
        raise PyhetintError(
            f"The design returned {type(simulation).__name__}. Return "
            "pyhetint.simulate.Simulation(data, truth, formula)."
        )
    return simulation
