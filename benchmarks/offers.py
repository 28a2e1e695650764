"""Complier effects, Fieller's sets, Romano-Wolf's step-down, and the cost of several outcomes."""

import time
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from harness import Harness
from scipy.special import expit

import pyhetint as phi

OFFER = "y ~ [took ~ z] | exposure(hh) + x"


def households(rng, n, size=3):
    d = pd.DataFrame({"hh": np.arange(n * size) // size, "x": rng.normal(size=n * size)})
    return d.assign(z=1 * (rng.random(len(d)) < expit(0.4 * d.x)))


def others(d, column):
    return d.groupby("hh")[column].transform("sum") - d[column]


def offered(rng, n, push):
    """Keener people take up more and do better anyway. The offer raises take-up by about push/4.

    Take-up adds 2 to one's own outcome and 0.5 to each neighbour's, so every CADE is 2.
    """
    d = households(rng, n)
    keen = rng.normal(size=len(d)) + 0.5 * rng.normal(size=n)[d.hh]
    d["took"] = 1 * (keen + 0.3 * d.x + 0.7 * push * d.z > 0.7)
    return d.assign(
        y=2 * d.took + 0.5 * others(d, "took") + d.x + 1.5 * keen + rng.normal(size=len(d))
    )


def repeat(harness, name, draw, draws=1_000):
    def quietly(seed):
        warnings.simplefilter("ignore", phi.PyhetintWarning)
        return draw(np.random.default_rng(seed))

    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(harness.draws(draws))
    return joblib.Parallel(harness.jobs)(joblib.delayed(quietly)(seed) for seed in seeds)


def compliers(harness):
    studies = {"strong, 200 households": (200, 2.0), "strong, 1,000": (1_000, 2.0)}
    for name, (n, push) in harness.chosen({**studies, "weak, 500": (500, 0.3)}):

        def draw(rng, n=n, push=push):
            effects = phi.aipw(OFFER, offered(rng, n, push)).fit().ade()
            covers = {
                method: effects.conf_int(method=method).sub(2).prod(axis=1) <= 0
                for method in ("wald", "fieller")
            }
            bounded = np.isfinite(effects.conf_int(method="fieller")[0])
            first = effects.first_stage.tvalues.to_numpy() ** 2
            return pd.DataFrame({**covers, "bounded": bounded, "F": first})

        rows = pd.concat(repeat(harness, name, draw))
        each = rows.groupby(level=0).mean()
        yield {
            "first stage": name,
            "mean F": f"{rows['F'].mean():.1f}",
            "delta method": f"{each['wald'].mean():.3f}",
            "lowest": f"{each['wald'].min():.3f}",
            "Fieller": f"{each['fieller'].mean():.3f}",
            "its lowest": f"{each['fieller'].min():.3f}",
            "bounded": f"{rows['bounded'].mean():.0%}",
        }


def step_down(harness):
    """Eight outcomes with correlation 0.7. Under the alternative the treatment moves four."""
    names = [f"y{k}" for k in range(8)]
    formula = " + ".join(names) + ' ~ z | exposure(hh, measure="none") + x'
    for name, effect in harness.chosen({"no effect": 0.0, "four effects": 0.16}):

        def draw(rng, effect=effect):
            d = households(rng, 300)
            shared = (rng.normal(size=len(d)) + rng.normal(size=300)[d.hh]) / np.sqrt(2)
            for k, outcome in enumerate(names):
                noise = np.sqrt(0.7) * shared + np.sqrt(0.3) * rng.normal(size=len(d))
                d[outcome] = d.x + noise + effect * (k < 4) * d.z
            fit = phi.aipw(formula, d).fit()
            return [fit.adjusted_pvalues(method) < 0.05 for method in ("romano-wolf", "holm")]

        rejected = np.array(repeat(harness, name, draw))
        nulls = rejected[:, :, 4:] if effect else rejected
        for column, method in enumerate(["Romano-Wolf", "Holm"]):
            yield {
                "truth": name,
                "method": method,
                "family-wise error": f"{nulls[:, column].any(axis=1).mean():.1%}",
                "power": f"{rejected[:, column, :4].mean():.1%}" if effect else "",
            }


def outcomes(harness):
    """The least of several timings of five outcomes, over that of one."""
    for n in (5_000, 100_000):
        rng = np.random.default_rng(0)
        d = households(rng, n, 4)
        d = d.assign(**{f"y{k}": d.x + d.z + rng.normal(size=len(d)) for k in range(5)})
        seconds = {"y0": [], "y0 + y1 + y2 + y3 + y4": []}
        for left in list(seconds) * 7:
            start = time.process_time()
            phi.aipw(f"{left} ~ z | exposure(hh) + x + mean(x)", d).fit()
            seconds[left].append(time.process_time() - start)
        one, five = map(min, seconds.values())
        yield {"rows": f"{len(d):,}", "one, s": f"{one:.3f}", "five over one": f"{five / one:.1f}"}


if __name__ == "__main__":
    Harness(__doc__, [compliers, step_down, outcomes]).run()
