"""Direct and spillover effects under heterogeneous partial interference."""

from pyhetint import simulate
from pyhetint.combine import compare, stack
from pyhetint.errors import (
    DataError,
    FormulaError,
    MissingExtraError,
    PyhetintError,
    PyhetintWarning,
    SupportError,
)
from pyhetint.estimators import aipw, ipw, ols
from pyhetint.inference.joint import JointTest
from pyhetint.inference.randomization import RandomizationTest
from pyhetint.model import Model
from pyhetint.nuisance.experiments.custom import CustomDesign
from pyhetint.nuisance.experiments.designs import (
    Bernoulli,
    CompleteRandomization,
    KnownPropensity,
    TwoStage,
)
from pyhetint.report.comparison import Comparison
from pyhetint.report.diagnostics import Diagnostics
from pyhetint.report.sensitivity import Sensitivity
from pyhetint.report.summary import Summary
from pyhetint.results import Effects
from pyhetint.sample.augment import add_exposure
from pyhetint.sample.exposure.nearby import nearby
from pyhetint.selection import StructureChoice, select_structure

# Last, since it teaches pickle about all of the above.
from pyhetint import storage  # noqa: F401  # isort: skip

__version__ = "0.2.0"
__all__ = [
    "Bernoulli",
    "Comparison",
    "CompleteRandomization",
    "CustomDesign",
    "DataError",
    "Diagnostics",
    "Effects",
    "FormulaError",
    "JointTest",
    "KnownPropensity",
    "MissingExtraError",
    "Model",
    "PyhetintError",
    "PyhetintWarning",
    "RandomizationTest",
    "Sensitivity",
    "StructureChoice",
    "Summary",
    "SupportError",
    "TwoStage",
    "add_exposure",
    "aipw",
    "compare",
    "ipw",
    "nearby",
    "ols",
    "select_structure",
    "simulate",
    "stack",
]
