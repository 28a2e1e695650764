"""The analysis of results that were stored: it fits their models when they are first needed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyhetint
from pyhetint._types import Ints, Note
from pyhetint.estimation.fit import Settings, fit_models
from pyhetint.estimation.plan import Plan
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.covariance import Variance
from pyhetint.inference.estimates import Estimates
from pyhetint.sample.arrays import Sample


class StoredAnalysis(Analysis):
    """``release`` is the one that fitted the stored estimates."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        groups: Ints | None,
        variance: Variance,
        release: str,
    ) -> None:
        self.stored = sample, settings, groups
        self.variance, self.release = variance, release

    def estimate(self, plan: Plan) -> Estimates:
        estimates = super().estimate(plan)
        if self.release == pyhetint.__version__:
            return estimates
        text = (
            f"The results were stored by pyhetint {self.release}. These effects come from the same "
            f"data and options under {pyhetint.__version__}, whose corrections may have moved them."
        )
        return replace(estimates, notes=(*estimates.notes, Note(text)))

    def __getattr__(self, name: str) -> Any:
        """Python comes here only for what is absent, as all that rests on the fit is at first."""
        if name.startswith("__") or "fit" in vars(self):
            raise AttributeError(name)
        super().__init__(fit_models(*self.stored), self.variance)
        return getattr(self, name)


def analysis_fields(analysis: Analysis) -> dict[str, Any]:
    """What repeats an analysis."""
    if isinstance(analysis, StoredAnalysis):
        (sample, settings, groups), release = analysis.stored, analysis.release
    else:
        recipe, groups = analysis.fit.recipe, analysis.fit.outcome_task.groups
        sample, settings = recipe.sample, replace(recipe.settings, progress="auto")
        release = pyhetint.__version__
    variance = replace(analysis.variance, links=None)
    return {
        "sample": sample,
        "settings": settings,
        "groups": groups,
        "variance": variance,
        "release": release,
    }
