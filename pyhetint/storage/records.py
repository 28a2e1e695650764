"""Objects as records: dicts of their fields, with a name in place of the class.

A record names no module, so a class can move or be renamed, and a new field with a default needs no
more than that. Arrays, frames and the caller's own objects are left as they are. An object that is
met twice becomes one record, and so one object again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

NAME = ""


class Form(NamedTuple):
    """How the objects of a class are taken apart into fields, and made from them."""

    cls: type
    fields: Callable[[Any], dict[str, Any]]
    make: Callable[..., Any]


def plain_form(cls: type, without: str = "") -> Form:
    """The form of a class that is no more than its fields, ``without`` one that has a default."""
    if dataclasses.is_dataclass(cls):
        names = [
            field.name for field in dataclasses.fields(cls) if field.init and field.name != without
        ]
        return Form(cls, lambda each: {name: getattr(each, name) for name in names}, cls)
    if issubclass(cls, tuple):
        return Form(cls, lambda each: each._asdict(), cls)

    def make(**fields: Any) -> Any:
        vars(made := object.__new__(cls)).update(fields)
        return made

    return Form(cls, vars, make)


def to_records(root: Any, describe: Callable[[Any], tuple[str, dict[str, Any]] | None]) -> Any:
    """``describe`` gives the name and the fields of each of the package's own objects."""
    # Each object is kept beside its record, so that its id is not used again.
    seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def record(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(record, value))
        if type(value) is dict:
            return {NAME: "dict", "items": record(list(value.items()))}
        if not type(value).__module__.startswith("pyhetint."):
            return value
        if id(value) not in seen:
            if (described := describe(value)) is None:
                return value
            name, fields = described
            seen[id(value)] = value, {NAME: name, **{k: record(v) for k, v in fields.items()}}
        return seen[id(value)][1]

    return record(root)


def from_records(root: Any, forms: Mapping[str, Form]) -> Any:
    made: dict[int, Any] = {}

    def make(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(make, value))
        if type(value) is not dict:
            return value
        if id(value) not in made:
            fields = {name: make(field) for name, field in value.items() if name != NAME}
            name = value[NAME]
            made[id(value)] = (
                dict(fields["items"]) if name == "dict" else forms[name].make(**fields)
            )
        return made[id(value)]

    return make(root)
