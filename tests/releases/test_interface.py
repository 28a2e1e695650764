"""Every public name, method and argument of each release is still there."""

import json

from tests.releases.list_interface import interface


def test_a_released_call_is_still_a_valid_call(run_in_release, tmp_path):
    run_in_release("list_interface.py", tmp_path / "released.json")
    released, today = json.loads((tmp_path / "released.json").read_text()), interface()
    assert len(released) > 100 and not released.keys() - today.keys()
    for name, before in released.items():
        now = {argument: (place, *rest) for place, (argument, *rest) in enumerate(today[name])}
        for place, (argument, kind, default) in enumerate(before):
            assert argument in now, f"{name} lost {argument}"
            new_place, new_kind, new_default = now.pop(argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert (new_place, new_kind) == (place, kind), f"{name} moved {argument}"
            assert default in (None, new_default), f"{name} has another default for {argument}"
        required = [a for a, (_, kind, default) in now.items() if not default and "VAR" not in kind]
        assert not required, f"{name} now needs {required}"
