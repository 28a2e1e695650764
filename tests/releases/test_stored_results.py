"""Pickles open whole: today's, and those of each release."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint import storage
from tests.releases.write_pickles import results, shown

# Results that release 0.1.0 had wrong, so that further estimands from them move.
CORRECTED = {"bins", "network", "villages", "sizes"}


class OnlyTheState(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("pyhetint") or (module, name) == (
            "pyhetint.storage",
            "restore",
        )
        return super().find_class(module, name)


def again(result):
    return OnlyTheState(io.BytesIO(pickle.dumps(result))).load()


def assert_shows(result, expected, name):
    found = shown(result)
    for key, value in expected.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(found[key], value, rtol=1e-9, atol=1e-12, obj=name)
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(found[key], value, rtol=1e-6, obj=name)
        else:
            assert found[key] == (pytest.approx(value) if isinstance(value, float) else value), name


def test_a_releases_pickles_open(run_in_release, tmp_path):
    run_in_release("write_pickles.py", tmp_path)
    files = sorted(tmp_path.glob("*.pickle"))
    assert len(files) > 30
    for file in files:
        result = pickle.loads(file.read_bytes())
        expected = pickle.loads(file.with_suffix(".shown").read_bytes())
        if file.stem in CORRECTED:
            means = expected.pop("means")
            assert np.abs(result.means().params - means).max() < 0.2
        assert_shows(result, expected, file.stem)
        if isinstance(result, phi.Effects):
            assert_shows(again(result), expected, file.stem)
            assert result.params.index[0] in str(result.summary())
            assert any("stored by pyhetint 0.1.0" in note for note in result.aggregate().notes)
            assert len(result.diagnostics().cells) and result.test_direct().pvalue >= 0


def newer_results():
    trial = phi.simulate.saturation(seed=1)
    d, network = trial.data, phi.simulate.network(seed=3)
    edges = network.edges  # noqa: F841 - the network's formula finds it here
    homes = phi.simulate.households(300, seed=1).data
    homes = homes.assign(school=homes.cluster % 30, y2=homes.y.where(homes.x < 1) + homes.x)
    homes["took"] = homes.z * (homes.index % 4 > 0)
    plain = "y ~ z | exposure(cluster) + x"
    yield "arms", phi.aipw(trial.formula, d).fit()
    yield "overall", phi.aipw(trial.formula, d).fit().overall()
    yield "outcomes", phi.aipw("y2 + " + plain, homes).fit()
    yield "adjusted", phi.aipw("y2" + plain[1:], homes, missing="adjust").fit()
    yield "absorbed", (fit := phi.aipw(plain + " | school", homes).fit())
    yield "ratio", fit.ratio("ASE0(1)", "ADE(0)")
    yield "stack", phi.stack({"a": fit, "b": phi.ols(plain, homes).fit().ade()})
    yield "hac", phi.aipw(network.formula, network.data).fit("hac")
    yield "linear", fit.linear()
    yield "read arms", phi.aipw(trial.formula, d, propensity=phi.TwoStage()).fit()
    coin = phi.CustomDesign(lambda data, rng: rng.integers(2, size=len(data)), draws=200)
    yield "custom", (custom := phi.aipw(plain, homes, propensity=coin).fit())
    yield "randomization", custom.randomization_test(draws=19, seed=0)
    yield "sensitivity", fit.sensitivity()


def test_todays_pickles_name_only_the_state():
    for name, result in [*results(), *newer_results()]:
        if name != "a simulation":
            assert_shows(again(result), shown(result), name)


def test_compliers_and_sensitivity_survive(offers):
    compliers = phi.aipw("y + y2 ~ [took ~ z] | exposure(hh) + x", offers).fit()
    assert str(again(compliers).aggregate().summary()) == str(compliers.aggregate().summary())
    fit = compliers["y"].reduced_form.aggregate()
    assert str(again(fit).sensitivity(benchmark="x")) == str(fit.sensitivity(benchmark="x"))


def test_a_copy_is_the_same_and_a_newer_format_is_refused(equal_fit):
    assert_shows(copy.deepcopy(equal_fit).total(), shown(equal_fit.total()), "a copy")
    with pytest.raises(phi.PyhetintError, match=r"newer pyhetint 9\.0"):
        storage.restore(storage.VERSION + 1, "9.0", None)
