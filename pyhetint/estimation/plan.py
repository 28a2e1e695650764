"""Effects before they are estimated: what each is called and which components make it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyhetint._types import Note
from pyhetint.estimation.components import Component, Form, combine

# Numbers, or the text of a given exposure.
Exposure = tuple[Any, ...]
_UNSAFE = re.compile(r"[:=\n\r\t]")


@dataclass(frozen=True)
class Term:
    """What an effect is, as its label and its row of ``tidy()`` tell it.

    Attributes
    ----------
    effect
        ``"ADE"``, ``"ASE"``, ``"mean"``, ``"total"``, ``"contrast"``, or an allocation's
        ``"direct"``, ``"indirect"`` and ``"overall"``, or the linear summary's ``"own"``,
        ``"peer"`` and ``"own_peer"``.
    group
        The level of ``by=``.
    exposure, baseline
        One level per axis, or the probabilities of an allocation; ``None`` if averaged out.
    axis
        For a slope of the linear summary, the name of the axis that it runs along.
    """

    label: str
    effect: str
    subset: str | None = None
    group: str | None = None
    z: int | None = None
    exposure: Exposure | None = None
    baseline: Exposure | None = None
    axis: str | None = None


def make_label(
    effect: str, z: int | None, names: Sequence[str | None], inside: Sequence[str] = ()
) -> str:
    """A label such as ``ASE0_child(1,0)``, without the characters that other tools rewrite."""
    head = "_".join([f"{effect}{'' if z is None else z}", *filter(None, names)])
    label = f"{head}({','.join(inside)})" if inside else head
    label = label.replace("<=", "le").replace(">=", "ge").replace("[", "(").replace("]", ")")
    return _UNSAFE.sub("_", label)


@dataclass(frozen=True, eq=False)
class Estimand:
    """A weighted mean of linear forms in components. A weight may itself be a component.

    Attributes
    ----------
    n_clusters
        The error groups in its thinnest cell or, for a mix of cells, in its thinner arm.
    omitted
        The share of its weight that was left out for lack of support.
    """

    term: Term
    forms: tuple[Form, ...]
    n_clusters: int
    weights: tuple[float | Component, ...] = (1.0,)
    omitted: float = 0.0

    def components(self) -> list[Component]:
        estimated = [weight for weight in self.weights if isinstance(weight, Component)]
        return [*(component for form in self.forms for component in form), *estimated]

    def linearize(self, values: Mapping[Component, float]) -> tuple[float, Form]:
        """The estimate, and its derivative in each component."""
        if len(self.forms) == 1:
            return sum(c * values[part] for part, c in self.forms[0].items()), self.forms[0]
        weights = [values[w] if isinstance(w, Component) else w for w in self.weights]
        total = sum(weights)
        effects = [sum(c * values[part] for part, c in form.items()) for form in self.forms]
        value = sum(w * effect for w, effect in zip(weights, effects, strict=True)) / total
        terms = [(w / total, form) for w, form in zip(weights, self.forms, strict=True)]
        for weight, effect in zip(self.weights, effects, strict=True):
            if isinstance(weight, Component):
                terms.append(((effect - value) / total, {weight: 1.0}))
        return value, combine(*terms)


@dataclass
class Plan:
    """Effects to estimate, and those that are possible but lack support.

    Attributes
    ----------
    kind
        ``"cells"``, ``"aggregate"``, ``"allocation"``, ``"smoothed"`` or ``"linear"``.
    axes
        The name of each entry of a term's exposure.
    """

    kind: str
    axes: tuple[str, ...]
    estimands: list[Estimand] = field(default_factory=list)
    skipped: list[tuple[Term, str]] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
