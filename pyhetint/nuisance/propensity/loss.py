"""How well a set of terms predicts the treatments of clusters that it was not fitted to."""

from __future__ import annotations

import numpy as np

from pyhetint.nuisance.propensity.unit_logits import fit_unit_logits
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.leverage import correct
from pyhetint.numerics.logit import expit, weigh
from pyhetint.numerics.standardize import inverse_root


def propensity_loss(task: Task) -> float:
    """The log loss of the treatment logits, each refitted by one Newton step without a cluster."""
    total = 0.0
    for rows, logit in fit_unit_logits(task).logits:
        model, fitted = logit.likelihood, logit.fitted
        variance = fitted * (1 - fitted)
        root = np.sqrt(weigh(variance, model.weights))
        scaled = model.terms * root
        kept, inverse = inverse_root(scaled @ scaled.T)
        working = root * (model.response - fitted) / variance
        left_out, _ = correct(inverse @ scaled[kept], working, task.sample.origin[rows], 1.0)
        index = model.index(logit.point) - (left_out - working) / root
        total -= weigh(np.log(expit(index * (2 * model.response - 1))), model.weights).sum()
    return float(total)
