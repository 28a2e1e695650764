"""Folds of clusters, and fitting the caller's scikit-learn estimator within them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint._warnings import record_warnings
from pyhetint.errors import DataError, PyhetintError, check_count, import_extra, listing
from pyhetint.nuisance import learners
from pyhetint.nuisance.protocols import Task
from pyhetint.sample.strata import Stratum


def assign_folds(origin: Ints, folds: int, generator: np.random.Generator) -> Ints:
    """Each unit's fold: its cluster's, dealt at random and evenly."""
    distinct, cluster = np.unique(origin, return_inverse=True)
    return generator.permutation(len(distinct))[cluster] % folds


def task_folds(task: Task) -> Ints:
    """Each averaged row's fold, and -1 for other rows; the same for both of a fit's models."""
    check_count("folds", task.folds, 2)
    sample = task.sample
    fold = np.full(sample.n_rows, -1)
    generator = np.random.default_rng(task.seed)
    together = sample.origin if task.groups is None else task.groups[sample.cluster]
    fold[sample.averaged] = assign_folds(together[sample.averaged], task.folds, generator)
    if fold.max() + 1 < task.folds:
        raise DataError(
            f"folds={task.folds} is more than the {fold.max() + 1} clusters or groups. Use fewer."
        )
    return fold


def features_of(stratum: Stratum, task: Task) -> tuple[Floats, Ints]:
    """Units by terms, and an order of the units that does not depend on the caller's rows."""
    # Standardising leaves rounding errors that do depend on that order.
    terms = np.round(stratum.terms(task.matrix), 10)
    weights = [] if stratum.weights is None else [np.round(stratum.weights, 10)]
    origin = stratum.sample.origin[stratum.rows]
    return terms.T, np.lexsort([*weights, stratum.outcome, *terms, stratum.cell, origin])


@dataclass(frozen=True, eq=False)
class Learner:
    """The caller's estimator, given as ``option``; it is only ever cloned."""

    estimator: Any
    option: str

    def __post_init__(self) -> None:
        import_extra("sklearn", "ml")
        if isinstance(self.estimator, type):
            name = self.estimator.__name__
            raise PyhetintError(f"{self.option}={name} is a class. Give an instance: {name}().")
        if not all(
            learners.offers(self.estimator, name) for name in ("fit", "predict", "get_params")
        ):
            raise PyhetintError(
                f"{self.option}= got a {type(self.estimator).__name__}, which is not a "
                "scikit-learn estimator: it needs fit, predict and get_params."
            )
        if learners.is_frozen(self.estimator):
            raise PyhetintError(
                f"{self.option}={self.name} holds a frozen or prefit estimator, which cannot be "
                "cross-fitted. Give it unfitted."
            )

    @property
    def name(self) -> str:
        """The estimator's class, or that of a pipeline's last step."""
        final = self.estimator
        while hasattr(final, "steps"):
            final = final.steps[-1][1]
        return type(final).__name__

    @property
    def classifies(self) -> bool:
        """Whether the estimator predicts classes rather than numbers."""
        from sklearn.base import is_classifier

        if learners.offers(self.estimator, "predict_proba"):
            return True
        try:
            return bool(is_classifier(self.estimator))
        except AttributeError:
            return False

    def require_probabilities(self) -> None:
        """Refuse an estimator that cannot give probabilities."""
        if not learners.offers(self.estimator, "predict_proba"):
            raise PyhetintError(
                f"{self.option}={self.name} has no predict_proba. Use a classifier that gives "
                "probabilities, or wrap one in CalibratedClassifierCV."
            )

    def fit(self, features: Floats, target: Any, weights: Floats | None, key: Sequence[int]) -> Any:
        """A fitted clone, its unset seeds drawn from ``key``."""
        from sklearn.base import clone

        with self._blamed():
            model = clone(self.estimator)
            learners.seed(model, np.random.default_rng(key))
            if weights is None:
                model.fit(features, target)
            else:
                model = learners.fit_weighted(model, features, target, weights)
        return model

    def predict(self, model: Any, features: Floats, n_classes: int | None = None) -> Floats:
        """A fitted clone's numbers or, given ``n_classes``, its probabilities, units by classes."""
        from sklearn import config_context

        # Nothing is routed here, and older pipelines refuse steps that could not take part.
        with self._blamed(), config_context(enable_metadata_routing=False):
            method = model.predict if n_classes is None else model.predict_proba
            shape = [len(features)] if n_classes is None else [len(features), n_classes]
            values = np.asarray(method(features), dtype=float).reshape(shape)
        if not np.isfinite(values).all():
            raise PyhetintError(
                f"{self.option}={self.name} predicted missing or infinite values. Check its "
                "settings, or use another estimator."
            )
        return values

    def notes(self, task: Task, warned: list[tuple[str, bool]]) -> list[Note]:
        """What the summary should say of the folds, the weights and the estimator's warnings."""
        subject = f"{self.option}={self.name}"
        notes = [Note(f"{subject} is cross-fitted in {task.folds} folds of clusters.")]
        if task.sample.weights is not None and (deaf := learners.unweighted(self.estimator)):
            part = subject if deaf == [self.name] else f"In {subject}, {listing(deaf)}"
            notes.append(Note(f"{part} takes no sample_weight, so it is fitted unweighted."))
        if settings := learners.rebalancing(self.estimator):
            text = (
                f"{subject} has {listing(settings)} set, which distorts its probabilities and can "
                "bias the estimates. Leave that out, unless they are calibrated afterwards."
            )
            notes.append(Note(text, serious=True))
        if warned:
            text, serious = max(warned, key=lambda warning: warning[1])
            notes.append(Note(f"{subject} gave {len(warned):,} warnings, such as {text}", serious))
        return notes

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise PyhetintError(
                f"{self.option}={self.name} failed with {type(error).__name__}: {error}\nIt is "
                "given a numpy array of standardised terms, from one subset and some of the "
                "folds. Check that its settings suit so few rows."
            ) from error


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, bool]]]:
    """Gather warnings, which a worker would lose, each with whether it is about convergence."""
    warned: list[tuple[str, bool]] = []
    with record_warnings() as caught:
        yield warned
    for kind, message in sorted(caught):
        first_line = message.strip().split("\n")[0]
        warned.append((f"{kind}: {first_line.rstrip('.:')}.", kind == "ConvergenceWarning"))


class Job(NamedTuple):
    """Train on one stratum's units ``train``, to predict its units ``test``."""

    learner: Learner
    key: tuple[int, ...]
    terms: Floats
    target: Any
    weights: Floats | None
    train: Ints
    test: Ints

    def fit(self, features: Floats) -> Any:
        weights = None if self.weights is None else self.weights[self.train]
        return self.learner.fit(features, self.target[self.train], weights, self.key)
