import warnings
from functools import partial
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pyhetint import PyhetintError, PyhetintWarning
from pyhetint.simulate import Simulation, households, monte_carlo


def normal_draw(seed):
    data = pd.DataFrame({"y": np.random.default_rng(seed).normal(2, 1, 1)})
    return Simulation(data, {"mean": 2}, "")


class Shifted:
    """The one observation plus a half: bias 0.5, standard deviation 1."""

    def __init__(self, simulation):
        self.estimate = simulation.data["y"].iloc[0] + 0.5

    def tidy(self, alpha):
        half = norm.isf(alpha / 2)
        row = [self.estimate, 1, 2 * norm.sf(abs(self.estimate))]
        row += [self.estimate - half, self.estimate + half]
        columns = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
        return pd.DataFrame([["mean", *row]], columns=columns)


def moody(simulation):
    y = simulation.data["y"].iloc[0]
    if y > 2:
        warnings.warn("high", stacklevel=1)
        warnings.warn("high", stacklevel=1)
    if y < 1:
        raise ArithmeticError("low")
    return Shifted(simulation)


def test_table_matches_theory():
    draws, critical = 1000, norm.isf(0.05)
    row = monte_carlo(normal_draw, Shifted, draws=draws, alpha=0.1, seed=0).table.iloc[0]
    coverage = norm.cdf(critical - 0.5) - norm.cdf(-critical - 0.5)
    power = norm.sf(critical - 2.5) + norm.cdf(-critical - 2.5)
    theory = {
        "bias": (0.5, 1),
        "sd": (1, 0.5),
        "mse": (1.25, 3),
        "rmse": (1.25**0.5, 0.6),
        "coverage": (coverage, coverage * (1 - coverage)),
        "rejection": (power, power * (1 - power)),
    }
    for name, (value, variance) in theory.items():
        error = (variance / draws) ** 0.5
        assert row[name] == pytest.approx(value, abs=3 * error), name
        assert row[f"{name}_mcse"] == pytest.approx(error, rel=0.15), name
    assert row[["truth", "reported", "share_reported", "std_error"]].tolist() == [2, draws, 1, 1]


def test_failures_and_warnings_are_counted():
    with pytest.warns(PyhetintWarning, match="had a failure") as caught:
        study = monte_carlo(normal_draw, {"moody": moody, "calm": Shifted}, draws=40, seed=1)
    y = np.array([normal_draw(seed).data["y"].iloc[0] for seed in study.seeds])
    assert len(caught) == 1
    assert study.failures["draw"].tolist() == np.flatnonzero(y < 1).tolist()
    assert study.warnings.to_numpy().tolist() == [["moody", "UserWarning", "high", sum(y > 2)]]
    assert study.table["share_reported"].to_dict() == {
        ("moody", "mean"): np.mean(y >= 1),
        ("calm", "mean"): 1,
    }
    assert "moody: ArithmeticError: low" in str(study)
    assert "moody: high" in str(study)


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_same_for_any_workers(backend):
    def estimator(simulation):
        y = simulation.data["y"].iloc[0]
        if y > 1:
            warnings.warn("high", stacklevel=1)
        return pd.DataFrame({"term": ["first"], "estimate": [y if y > 0 else np.nan]})

    seed = np.random.SeedSequence(2)
    run = partial(monte_carlo, partial(households, 5), estimator, draws=30, seed=seed)
    alone = run()
    hook = warnings.showwarning
    with joblib.parallel_config(backend=backend):
        shared = run(n_jobs=2)
    assert warnings.showwarning is hook
    for name in ("table", "draws", "failures", "warnings"):
        assert len(getattr(alone, name))
        pd.testing.assert_frame_equal(getattr(shared, name), getattr(alone, name), check_exact=True)


def test_kinds_of_seed():
    def run(seed):
        return monte_carlo(normal_draw, Shifted, draws=2, seed=seed).draws

    assert run(3).equals(run(np.random.SeedSequence(3)))
    assert run(np.random.default_rng(3)).equals(run(np.random.default_rng(3)))
    assert not run(None).equals(run(None))


def test_one_fit_feeds_many_parts():
    def fit(simulation):
        tests = [SimpleNamespace(pvalue=0.01), SimpleNamespace(pvalue=np.array([0.5]))]
        return {"effects": Shifted(simulation), "broken": lambda: 1 / 0, "tests": tests}

    with pytest.warns(PyhetintWarning):
        study = monte_carlo(normal_draw, {"fit": fit}, draws=3, seed=0)
    assert study.table.loc[("fit.effects", "mean"), "reported"] == 3
    rejection = study.table.xs("test", level="term")["rejection"]
    assert rejection.to_dict() == {"fit.tests.0": 1, "fit.tests.1": 0}
    assert study.failures["estimator"].tolist() == ["fit.broken"] * 3


def test_effects_never_reported_stay_in_the_table():
    def two_terms(simulation):
        return pd.DataFrame({"term": ["ADE_child(0,0)", "other"], "estimate": [1.5, 3]})

    study = monte_carlo(partial(households, 5), two_terms, draws=3, seed=0)
    table = study.table.loc["estimator"]
    assert table.index.tolist() == [*households(1).truth.filter(like="ADE").index, "other"]
    assert table["share_reported"].tolist() == [1] + [0] * 11 + [1]
    np.testing.assert_allclose(table["truth"], [1] * 12 + [np.nan])
    assert table.loc["ADE_child(0,0)", ["bias", "sd", "sd_mcse"]].tolist() == [0.5, 0, 0]
    assert table["coverage"].isna().all()


def test_a_missing_interval_is_a_miss_and_truth_may_vary():
    def design(seed):
        return Simulation(pd.DataFrame(), {"a": seed.spawn_key[-1]}, "")

    def estimator(simulation):
        value = simulation.truth["a"]
        low = value - 1 if value else np.nan
        return pd.DataFrame({"term": ["a"], "estimate": value, "conf_low": low, "conf_high": 9})

    row = monte_carlo(design, estimator, draws=4).table.iloc[0]
    assert row[["truth", "bias", "sd", "coverage"]].tolist() == [1.5, 0, 0, 0.75]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (None, "returned NoneType"),
        (pd.DataFrame({"estimate": [1]}), "needs the columns"),
        (pd.DataFrame({"term": ["a", "a"], "estimate": 1}), "twice"),
        (SimpleNamespace(pvalue=np.nan), "not finite"),
    ],
)
def test_unusable_output_fails_aloud(output, message):
    with pytest.warns(PyhetintWarning, match=message):
        study = monte_carlo(normal_draw, lambda simulation: output, draws=2)
    assert study.table.empty
    assert "2 with a failure" in str(study)


def test_a_design_that_sometimes_fails():
    def design(seed):
        return normal_draw(seed) if seed.spawn_key[-1] else None

    with pytest.warns(PyhetintWarning, match="1 of 4"):
        assert monte_carlo(design, Shifted, draws=4).table["share_reported"].item() == 0.75


@pytest.mark.parametrize(
    "options",
    [
        {"design": households(1)},
        {"design": partial(households, 0)},
        {"estimators": {}},
        {"estimators": [Shifted]},
        {"draws": 0},
        {"alpha": 5},
        {"seed": "a"},
        {"n_jobs": 0},
    ],
)
def test_bad_options(options):
    with pytest.raises(PyhetintError, match=next(iter(options))):
        monte_carlo(**{"design": normal_draw, "estimators": Shifted, "draws": 2} | options)
