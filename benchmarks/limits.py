"""Time and memory at the usual size and at ten times it, and what happens at the limits.

Time is the processor's. Memory is the most that fitting holds at once, above the data.
"""

import resource
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, traced
from joblib.externals.loky import ProcessPoolExecutor
from scipy import sparse

import pyhetint as phi

CAP = 4 * 2**30
PLAIN = "y ~ z | exposure(cluster) + x + mean(x)"


def frame(rows, size=4, **counts):
    """Clusters of one size, and for each of ``counts`` a column with so many levels."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, rows))
    z = (rng.random(rows) < 0.5 + 0.2 * np.tanh(x)).astype(int)
    data = {"id": np.arange(rows), "cluster": np.arange(rows) // size, "x": x, "z": z}
    data |= {name: rng.integers(count, size=rows) for name, count in counts.items()}
    return pd.DataFrame({**data, "y": x + z + noise})


def fit(formula, data, ties=None, **options):
    return phi.aipw(formula, data, **options).fit().tidy()


def rows(scale):
    return partial(fit, PLAIN, frame(100_000 * scale))


def cluster_size(scale):
    formula = "y ~ z | exposure(cluster, measure='share', bins=[0, 0.5]) + x + mean(x)"
    return partial(fit, formula, frame(100_000, 200 * scale))


def subsets(scale):
    formula = "y ~ z | exposure(cluster, subsets=role) + x"
    return partial(fit, formula, frame(20_000, 8, role=2 * scale))


def levels(scale):
    return partial(fit, f"{PLAIN} | school", frame(100_000, school=300 * scale))


def ties(scale):
    data, degree = frame(50_000, 100), 5 * scale
    unit = np.repeat(data.id.to_numpy(), degree)
    step = np.tile(np.arange(1, degree + 1), len(data))
    edges = pd.DataFrame({"unit": unit, "neighbour": unit // 100 * 100 + (unit + step) % 100})
    formula = (
        "y ~ z | exposure(cluster, network=ties, unit=id, measure='share', bins=[0, 0.5]) + mean(x)"
    )
    return partial(fit, formula, data, edges)


def outcomes(scale):
    data = frame(50_000)
    more = {f"y{k}": np.roll(data.y, k) for k in range(2 * scale)}
    return partial(fit, " + ".join(more) + PLAIN[1:], data.assign(**more))


def columns(scale):
    return wide(50_000, 10 * scale)


def points(scale):
    """Twenty neighbours each, within a kilometre."""
    count = 20_000 * scale
    side = np.sqrt(count * np.pi / 20) / 111.2
    lat, lon = np.random.default_rng(0).uniform(0, side, (2, count))
    data = pd.DataFrame({"id": np.arange(count), "lat": lat, "lon": lon})
    return partial(phi.nearby, data, "id", ["lat", "lon"], 1)


def wide(n_rows, width):
    extra = np.random.default_rng(1).standard_normal((n_rows, width), dtype=np.float32)
    data = frame(n_rows).join(pd.DataFrame(extra).add_prefix("w"))
    terms = " + ".join(f"w{k}" for k in range(width))
    return partial(fit, f"y ~ z | exposure(cluster) + {terms}", data)


def hubs():
    """A ring of 50,000, in which ten units also have 3,000 neighbours each."""
    data, rng = frame(50_000, 50), np.random.default_rng(2)
    unit = np.r_[data.id, np.repeat(np.arange(10) * 5_000, 3_000)]
    neighbour = np.r_[data.id // 50 * 50 + (data.id + 1) % 50, rng.integers(50_000, size=30_000)]
    edges = sparse.coo_array((np.ones(len(unit)), (unit, neighbour)), (50_000, 50_000))
    return partial(fit, "y ~ z | exposure(cluster, network=ties) + x", data, edges.tocsr() > 0)


def term(text, n_rows=200_000):
    formula = f"y ~ z | exposure(cluster) + {text}"
    return partial(fit, formula, frame(n_rows), formula_engine="patsy")


def timed(call):
    """Seconds, and how the call ended."""
    start, end = time.process_time(), "fitted"
    try:
        call()
    except phi.PyhetintError as error:
        end = f"refused: {str(error).split('. ')[0]}"
    return time.process_time() - start, end


def measured(call):
    """Seconds, gigabytes, and how the call ended. Tracing memory slows it, so it runs twice."""
    seconds, _ = timed(call)
    (_, end), peak = traced(timed, call)
    return seconds, peak, end


def growth(harness):
    cases = (rows, cluster_size, subsets, levels, ties, outcomes, columns, points)
    fit(PLAIN, frame(1_000))
    for name, case in harness.chosen({case.__name__.replace("_", " "): case for case in cases}):
        (short, little, _), (long, much, end) = measured(case(1)), measured(case(10))
        yield {
            "ten times the": name,
            "seconds": f"{short:.2f} to {long:.2f}",
            "times as long": f"{long / short:.1f}",
            "GB": f"{little:.3f} to {much:.3f}",
            "times as much": f"{much / little:.1f}",
            "end": end,
        }


def under_the_cap(case):
    warnings.simplefilter("ignore", phi.PyhetintWarning)
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    term("x", 1_000)()
    # One run only: the allocator keeps address space, which a second would find taken.
    return traced(timed, case())


def capped(harness):
    cases = {
        "200,000 rows by 1,000 columns": partial(wide, 200_000, 1_000),
        "200,000 rows by 250 columns": partial(wide, 200_000, 250),
        "hubs of degree 3,000 among 50,000": hubs,
        "te() of 10,000 columns": partial(term, "te(cr(x, df=100), cr(id, df=100))"),
        "bs() with 10,000 knots": partial(term, "bs(x, knots=np.linspace(-2, 2, 10_000))"),
    }
    for name, case in harness.chosen(cases):
        with ProcessPoolExecutor(1) as process:
            (seconds, end), peak = process.submit(under_the_cap, case).result()
        yield {"under 4 GB": name, "seconds": f"{seconds:.2f}", "GB": f"{peak:.2f}", "end": end}


if __name__ == "__main__":
    Harness(__doc__, [growth, capped]).run()
