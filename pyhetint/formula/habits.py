"""What to write here for an argument, function or operator from R, Stata or statsmodels."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NoReturn

import pandas as pd

from pyhetint.errors import PyhetintError, nearest


def _by_word(remedies: dict[str, str]) -> dict[str, str]:
    return {word: remedy for words, remedy in remedies.items() for word in words.split()}


_CLUSTERED = (
    "Errors are always clustered, by the ids in exposure(). For coarser groups, write "
    'fit(cov_kwds={"groups": "village"}).'
)
_ABSORBED = "Fixed effects go in a third part of the formula: y ~ z | exposure(hh) + x | school."
_INSTRUMENTED = "An instrument goes in the formula: y ~ [took ~ offer] | exposure(village)."
_CATEGORIES = "Write C(x) for categories, or C(x, Treatment('north')) to choose the base."
_LAGS = "With the rows in order of time, write I(x.groupby(id).shift()) or I(x.groupby(id).diff())."
_OFFSET = "Subtract it from the outcome, as in I(y - x) ~ z."
_OUTCOMES = "Join several outcomes with +, as in y1 + y2 ~ z."
_FOCAL = (
    "focal= chooses whose outcomes are averaged, and keeps the others as neighbours, which "
    "filtering the data would not."
)
LOGIC = "Join conditions with & or |, each in brackets, and negate with ~: I((a > 0) & ~(b > 0))."
WHOLE_COLUMNS = "A function gets whole columns, so use NumPy's: np.log(x), not math.log(x)."
POWER = "^ is not a power in Python. Write ** instead, as in I(x**2)."

_OPTIONS = _by_word(
    {
        "subset subpop where query sample": (
            f"{_FOCAL} For kinds of unit, write exposure(hh, subsets=role)."
        ),
        "cluster clusters cluster_by cluster_col cluster_cols cluster_var clustervar groups group "
        "vcov vce se se_type robust": _CLUSTERED,
        "instrument instruments iv endog endogenous": _INSTRUMENTED,
        "fe fixef fixed_effects absorb entity_effects time_effects": _ABSORBED,
        "weight weights pweight pweights pw aweight aweights aw sample_weight sample_weights "
        "var_weights": "Sampling weights go in the estimator's weights=.",
        "fweight fweights freq_weights": (
            "Each row must be one unit, so repeat the rows. Sampling weights go in weights=."
        ),
        "subsets given measure bins merge network unit directed rings": (
            "It belongs inside exposure(), in the formula."
        ),
        "strata blocks block": (
            "Blocks belong to a known design, as in propensity=CompleteRandomization(strata=...) "
            "or TwoStage(strata=...)."
        ),
        "eligible": "It belongs to a known design, as in propensity=TwoStage(eligible=...).",
        "design assignment": "A known design goes in the estimator's propensity=.",
        "saturation arm exposure": (
            "An arm, or an exposure that is already a column, goes in the formula: "
            "exposure(village, given=saturation)."
        ),
        "by split fsplit over": (
            "For effects by group, write fit().ade(by=...). For kinds of neighbour, write "
            "exposure(hh, subsets=role)."
        ),
        "treatment": "The treatment goes in the formula. treated= names its treated level.",
        "offset": _OFFSET,
        "alpha level conf_level": "Give alpha= to summary(), tidy() or conf_int().",
        "covariates controls covs exog xformla": "Covariates go in the formula, after exposure().",
        "family link": (
            'For a binary outcome, give aipw() outcome="logit". Effects are always differences '
            "in means."
        ),
        "na_action na_rm dropna": 'Give the estimator missing="drop", "adjust" or "raise".',
        "random_state": "Write fit(seed=...).",
        "n_folds cv": "Write fit(folds=...).",
        "ml_g ml_l model_y": "An outcome model goes in aipw()'s outcome=.",
        "ml_m model_t": "A propensity model goes in the estimator's propensity=.",
        "allocations": "Write fit().allocation([0.3, 0.6]).",
        "estimand": 'For the effect on the treated, write fit().ade(target="treated").',
    }
)

_FUNCTIONS = _by_word(
    {
        "factor as.factor as_factor as.character ordered relevel i": _CATEGORIES,
        "as.numeric as.integer as.double destring": (
            "Write pd.to_numeric(x), or I(x.cat.codes) for a Categorical's codes."
        ),
        "ifelse if_else cond": "Write np.where(condition, a, b).",
        "is.na missing mi": "Write I(x.isna()).",
        "inlist": "Write I(x.isin([1, 2])).",
        "inrange between": "Write I(x.between(1, 2)).",
        "ln": "Write np.log(x).",
        "sqrt log1p floor ceil sign": "Write it with np. in front, as in np.sqrt(x).",
        "asinh": "Write np.arcsinh(x).",
        "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
        "cut": "Write pd.cut(x, edges).",
        "c": f"Write a list in square brackets, as in [0, 1, 3]. {_OUTCOMES}",
        "ns rcs s": "For a smooth curve write cr(x, df=4), bs(x, df=4) or sieve(x).",
        "lag lead diff l d": _LAGS,
        "interaction": "Write a:b.",
        "cluster vce": _CLUSTERED,
        "fe absorb strata": _ABSORBED,
        "offset": _OFFSET,
        "cbind": _OUTCOMES,
        "sw sw0 csw csw0": "Fit each formula, and set the results side by side with compare().",
        "rowMeans rowmean": "Write pd.concat([a, b], axis=1).mean(axis=1).",
    }
)

_NAMES = _by_word(
    {
        "TRUE FALSE true false": "Python writes True and False.",
        "NULL": "Python writes None.",
        "NA": "Test for missing values with x.isna(), and write one as np.nan.",
        "EntityEffects TimeEffects": _ABSORBED,
    }
)

_MARKS = {
    "#": "Write a:b for Stata's a#b, a*b for a##b, C(a) for i.a, and names in `backticks`.",
    "$": "Name the column alone, without its frame. A name with $ needs `backticks`.",
    ",": f"Join terms with +. Stata's options become arguments. {_CLUSTERED}",
    "|": f"There are no random effects. {_CLUSTERED} {_ABSORBED}",
}


def refuse_option(function: str, name: str, known: Iterable[str]) -> NoReturn:
    """Refuse an argument that ``function`` does not have."""
    raise PyhetintError(f"{function}() has no argument {name}=. {for_option(name, known)}")


def for_option(name: str, known: Iterable[str]) -> str:
    return _OPTIONS.get(name.replace(".", "_")) or f"The nearest is {nearest(name, known)}=."


def for_cov_type(name: object) -> str | None:
    """The remedy for another package's name of a variance."""
    if re.fullmatch(r"hc\d?|crv?\d|(non)?robust|hetero|iid|clustered|stata", str(name).lower()):
        return f'{_CLUSTERED} The default, "cluster", is robust and corrected for small samples.'
    return None


def for_clause(text: str) -> str | None:
    """The remedy for Stata's ``if`` and weights, which follow a term without an operator."""
    if text == "if":
        return _FOCAL
    return _OPTIONS["weight"] if re.match(r"\[\s*[pafi]w", text) else None


def for_option_text(text: str, columns: Collection[str]) -> str | None:
    """The remedy for a formula or a condition, given where an option takes a column's name."""
    if text.startswith("~") and text[1:].strip() in columns:
        return f"Give the name without ~, as {text[1:].strip()!r}."
    if re.search(r"[<>=&|]", text):
        return f"For a condition give its values, as in df.eval({text!r})."
    return None


def for_function(name: str) -> str | None:
    return _FUNCTIONS.get(name)


def for_name(name: str) -> str | None:
    return _NAMES.get(name)


def for_mark(mark: str) -> str | None:
    """The remedy for a character that has no meaning between terms."""
    return _MARKS.get(mark)


def for_dotted(word: str, columns: Collection[str]) -> str | None:
    """The remedy for Stata's ``i.x`` and R's ``as.factor``, unless that is a column's name."""
    prefix, _, name = word.partition(".")
    if word in columns or not name:
        return None
    if prefix in columns and hasattr(pd.Series, name):
        return None
    if name in columns and re.fullmatch(r"i|i?b(\d+|n)", prefix):
        return f"{word} is Stata's notation. Write C({name})."
    if name in columns and prefix == "c":
        return f"{word} is Stata's notation. Write {name} alone: numbers enter as they are."
    if name in columns and re.fullmatch(r"[LDF]\d*", prefix):
        return f"{word} is Stata's notation. {_LAGS}"
    return f"There is no function {word}(). {_FUNCTIONS[word]}" if word in _FUNCTIONS else None


def for_syntax(text: str) -> str | None:
    """The remedy for an expression that Python cannot read."""
    if "%in%" in text:
        return _FUNCTIONS["inlist"]
    if "%%" in text or "%/%" in text:
        return "Write % for a remainder, and // for whole division."
    if re.search(r"[=<>]\s*\.(?!\w)", text):
        return _NAMES["NA"]
    if re.fullmatch(r"\(\s*\w+\s*=\s*\w+\s*\)", text):
        return _INSTRUMENTED
    if re.search(r"&&|\|\||!(?!=)", text):
        return LOGIC
    return next((_MARKS[mark] for mark in "#$" if mark in text), None)
