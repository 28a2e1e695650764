"""No column may play two parts that exclude each other."""

from __future__ import annotations

from itertools import chain, combinations

from pyhetint.formula.expression import Expression
from pyhetint.formula.specification import Absorbed, Specification
from pyhetint.formula.terms import Terms
from pyhetint.sample.frame.table import Table


def check_roles(
    specification: Specification, models: list[tuple[Terms, Absorbed]], table: Table
) -> None:
    """Refuse an outcome, the treatment, the take-up or a given exposure in another role.

    In a calculated one, such as a change from baseline, the other columns may be covariates.
    """
    stated = [
        *(("outcome", outcome) for outcome in specification.outcomes),
        ("take-up", specification.take_up),
        ("treatment", specification.treatment),
        ("given exposure", specification.exposure.given),
    ]
    roles = [
        (role, each, names)
        for role, each in stated
        if each is not None and (names := {name for name in each.variables if name in table})
    ]
    for (first, one, names), (second, other, others) in combinations(roles, 2):
        # One column can code both an assignment and a take-up or exposure.
        exclusive = one.key == other.key if first != "outcome" else names == others
        if exclusive and first not in (second, "treatment"):
            raise other.span.error(f"The {second} cannot be the {first} too.")
    factors = [factor for terms, absorbed in models for factor in chain(terms.factors, *absorbed)]
    for role, expression, names in roles:
        _check_covariates(role, expression, names, factors)
        for key in specification.exposure.keys if role != "given exposure" else ():
            if names <= key.variables:
                raise key.span.error(f"The {role} cannot also define clusters or subsets.")


def _check_covariates(
    role: str, expression: Expression, names: set[str], factors: list[Expression]
) -> None:
    used: set[str] = set()
    for factor in factors:
        used |= factor.variables
        if names <= used:
            raise factor.span.error(
                f"The {role} {expression.name!r} cannot be among the covariates, which must "
                "precede treatment. Remove it: exposure() covers the neighbours' treatment."
            )
