"""Write the public names of the pyhetint that is importable, with their arguments, as JSON.

python list_interface.py FILE
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import pyhetint
import pyhetint.errors
import pyhetint.simulate


def arguments(function):
    """Each one's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    found = {}
    errors = [name for name in pyhetint.__all__ if name.endswith(("Error", "Warning"))]
    modules = {pyhetint: pyhetint.__all__, pyhetint.simulate: pyhetint.simulate.__all__}
    for module, names in {**modules, pyhetint.errors: errors}.items():
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else []
            if not inspect.isclass(value):
                continue
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            # Users make the classes that have only public fields.
            if fields and not any(field.name.startswith("_") for field in fields):
                found[path] = arguments(value)
            for member in [*dir(value), *(field.name for field in fields)]:
                if not member.startswith("_"):
                    method = getattr(value, member, None)
                    found[f"{path}.{member}"] = (
                        arguments(method) if inspect.isfunction(method) else []
                    )
    return found


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(interface()))
    print(pyhetint.__version__)
