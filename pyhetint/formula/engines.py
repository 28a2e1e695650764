"""Everything that is asked of formulaic and patsy: their algebra, transforms and contrasts."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Sized
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats

ENGINES = ("formulaic", "patsy")
# lag() depends on the order of the rows, and hashed() only works inside formulaic's own matrices.
_UNUSABLE = ("lag", "hashed")
# These take their constants, such as a mean or knots, from the rows that they are given.
_BASES = ("bs", "cr", "cs", "cc", "poly", "te")
_FITTED = (*_BASES, "center", "scale", "standardize")
_fitted: dict[int, str] = {}


@lru_cache(maxsize=64)
def expand(algebra: str, engine: str) -> tuple[tuple[tuple[str, ...], ...], bool]:
    """The products of names in a right-hand side, and whether it keeps the constant."""
    if engine == "patsy":
        from patsy import ModelDesc

        terms = ModelDesc.from_formula(algebra).rhs_termlist
        products = [tuple(factor.code for factor in term.factors) for term in terms]
    else:
        from formulaic import SimpleFormula

        parsed = SimpleFormula.from_spec(algebra)
        products = [tuple(f.expr for f in term.factors if f.expr != "1") for term in parsed]
    return tuple(filter(None, products)), () in products


@cache
def transforms(engine: str) -> Mapping[str, Any]:
    """The names that an engine offers. Patsy's come on top of formulaic's."""
    from formulaic.transforms import TRANSFORMS

    names = {name: value for name, value in TRANSFORMS.items() if name not in _UNUSABLE}
    if engine == "patsy":
        from patsy import builtins

        names |= {name: getattr(builtins, name) for name in builtins.__all__}
    _fitted.update({id(names[name]): name for name in _FITTED if name in names})
    return {**names, "pd": pd}


def fitted_transform(function: Any) -> str | None:
    """The name of an engine's transform that is fitted to the rows, if this is one."""
    return _fitted.get(id(function))


def basis_width(name: str, /, *args: Any, **options: Any) -> int:
    """About how many columns a transform gives, from its arguments after the variable."""
    if name not in (*_BASES, "vander"):
        return 1
    places = {"poly": ["degree"], "vander": ["N"], "bs": ["df", "knots", "degree"]}
    given = dict(zip(places.get(name, ["df", "knots"]), args, strict=False)) | options
    sizes = {key: int(size) for key, size in given.items() if isinstance(size, numbers.Integral)}
    degree = sizes.get("degree", {"bs": 3, "cr": 2, "cs": 2}.get(name, 1))
    knots = len(given["knots"]) if isinstance(given.get("knots"), Sized) else 0
    return max(sizes.get("df", 0), sizes.get("N", 0), knots + degree)


def unwrap(value: Any) -> Any:
    """A transform's result without formulaic's proxy and bookkeeping."""
    if hasattr(value, "__formulaic_metadata__"):
        names, value = value.__formulaic_metadata__.column_names, value.__wrapped__
        if names and isinstance(value, np.ndarray) and value.ndim == 2:
            value = dict(zip(names, value.T, strict=True))
    # A sparse matrix of keys is a dict too.
    if isinstance(value, dict) and not hasattr(value, "shape"):
        return {key: unwrap(line) for key, line in value.items() if not str(key).startswith("__")}
    return value


def contrast_matrix(contrast: Any, levels: Sequence[Any]) -> tuple[Floats, list[str]]:
    """Levels by columns, and the columns' names, for either engine's contrast or a matrix."""
    contrast = contrast() if isinstance(contrast, type) else contrast
    if hasattr(contrast, "code_without_intercept"):
        coded = contrast.code_without_intercept(list(levels))
        return coded.matrix, [suffix.strip("[]") for suffix in coded.column_suffixes]
    if hasattr(contrast, "get_coding_matrix"):
        frame = contrast.get_coding_matrix(list(levels), reduced_rank=True)
        pattern = contrast.get_factor_format(levels, reduced_rank=True)
        names = [pattern.format(name="", field=field).strip("[]") for field in frame.columns]
        return frame.to_numpy(float), names
    frame = pd.DataFrame(contrast)
    if len(frame) != len(levels):
        raise ValueError(f"the contrast needs one row for each of the {len(levels)} levels")
    return frame.to_numpy(np.float64), [str(name) for name in frame.columns]
