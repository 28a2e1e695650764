"""Direct and spillover effects under heterogeneous partial interference."""

from pyhetint.errors import DataError, FormulaError, PyhetintError, PyhetintWarning

__version__ = "0.1.0"
__all__ = ["DataError", "FormulaError", "PyhetintError", "PyhetintWarning"]
