import io
import os
import sys

import joblib
import numpy as np
import pytest

from pyhetint import PyhetintError, _parallel
from pyhetint._parallel import run_tasks


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_workers_keep_order_and_results():
    seeds = np.random.SeedSequence(0).spawn(12)

    def draw(seed):
        return np.random.default_rng(seed).random(), os.getpid()

    alone = run_tasks(draw, seeds, description="")
    shared = run_tasks(draw, seeds, n_jobs=2, description="")
    assert alone == [draw(seed) for seed in seeds]
    assert [value for value, _ in shared] == [value for value, _ in alone]
    assert os.getpid() not in {process for _, process in shared}


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_bar_on_every_backend(backend, capsys):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert run_tasks(abs, [-1, -2, 3], progress=True, description="Work") == [1, 2, 3]
    captured = capsys.readouterr()
    assert "Work" in captured.err
    assert "3/3" in captured.err
    assert captured.out == ""


@pytest.mark.parametrize(
    ("stream", "delay", "progress", "shown"),
    [
        (Terminal, 0, "auto", True),
        (Terminal, 1e6, "auto", False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, "auto", False),
    ],
)
def test_when_the_bar_shows(monkeypatch, stream, delay, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", delay)
    run_tasks(abs, range(3), progress=progress, description="Work")
    assert ("Work" in sys.stderr.getvalue()) == shown


def test_dask_takes_over_at_the_default_n_jobs(capsys):
    distributed = pytest.importorskip("distributed")
    from pyhetint.simulate import households, monte_carlo

    def where(number):
        return number, distributed.get_worker().address

    def estimator(simulation):
        import warnings

        if simulation.data["z"].iloc[0]:
            warnings.warn("first is treated", stacklevel=1)
        return simulation.data[["y"]].mean().rename_axis("term").reset_index(name="estimate")

    def failing_elsewhere(simulation):
        distributed.get_worker()
        return estimator(simulation)

    alone = monte_carlo(households, estimator, draws=20, seed=3)
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        results = run_tasks(where, range(8), progress=True, description="Work")
        workers = set(client.nthreads())
        shared = monte_carlo(households, failing_elsewhere, draws=20, seed=3)
    assert [number for number, _ in results] == list(range(8))
    assert {address for _, address in results} == workers
    assert "8/8" in capsys.readouterr().err
    assert shared.draws.equals(alone.draws)
    assert shared.warnings.equals(alone.warnings)


def test_no_tasks_and_a_failing_task():
    assert run_tasks(abs, [], description="") == []
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda number: 1 / number, [1, 0], description="")


@pytest.mark.parametrize(
    "option",
    [{"n_jobs": value} for value in (0, 1.5, "2", None, True)]
    + [{"progress": value} for value in ("yes", 1, None)],
)
def test_bad_options(option):
    with pytest.raises(PyhetintError, match=next(iter(option))):
        run_tasks(abs, [1], description="", **option)
