"""What the simulation scripts share: their command line, and how they sum up a study."""

import argparse
import sys
import tracemalloc
import warnings
import zlib

import pandas as pd

import pyhetint as phi
from pyhetint.simulate import monte_carlo


class Harness:
    """Runs the parts named on the command line and prints each one's rows as a Markdown table."""

    def __init__(self, description, parts):
        self._parts = {part.__name__: part for part in parts}
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("parts", nargs="*", help=f"any of {', '.join(self._parts)}")
        parser.add_argument("--draws", type=int, help="in place of each part's own number")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--only", default="", help="run just the studies with this in the name")
        self._arguments = parser.parse_args()
        self.jobs = self._arguments.jobs

    def run(self):
        warnings.simplefilter("ignore", phi.PyhetintWarning)
        for name in self._arguments.parts or self._parts:
            table = pd.DataFrame(self._parts[name](self))
            print(
                f"\n{name}\n\n{table.to_markdown(index=False, disable_numparse=True)}", flush=True
            )

    def chosen(self, studies):
        return [(name, study) for name, study in studies.items() if self._arguments.only in name]

    def draws(self, usual):
        return self._arguments.draws or usual

    def study(self, name, design, estimators=None, draws=1_000):
        """A Monte Carlo study whose seed follows from its name."""
        draws, seed = self.draws(draws), zlib.crc32(name.encode())
        study = monte_carlo(design, estimators, draws=draws, seed=seed, n_jobs=self.jobs)
        for (estimator, message), count in study.failures.value_counts(
            ["estimator", "message"]
        ).items():
            print(f"{name}, {estimator}: {count} of {draws} failed. {message}", file=sys.stderr)
        return study


def traced(call, *arguments):
    """A call's result, and the most gigabytes that it held at once. Tracing slows the call."""
    tracemalloc.start()
    result = call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / 1e9


def accuracy(rows):
    """Figures over the effects in some rows of a study's table.

    Extremes are taken over the effects that at least half the draws reported.
    """
    usual = rows[rows["share_reported"] >= 0.5]
    covered = (rows["coverage"] * rows["reported"]).sum() / rows["reported"].sum()
    return {
        "effects": len(rows),
        "reported": f"{rows['share_reported'].mean():.1%}",
        "coverage": f"{covered:.3f}",
        "lowest": f"{usual['coverage'].min():.3f}",
        "highest": f"{usual['coverage'].max():.3f}",
        "largest bias": f"{usual['bias'].abs().max():.3f}",
        "in MC errors": f"{(usual['bias'] / usual['bias_mcse']).abs().max():.1f}",
    }


def fitted(simulation, formula=None, estimator=phi.aipw, **options):
    edges = simulation.edges  # noqa: F841 - a network's formula finds it here
    return estimator(formula or simulation.formula, simulation.data, **options).fit(seed=0)


def without_bend(simulation, **options):
    """Fit a formula that lacks the design's nonlinear term."""
    return fitted(simulation, simulation.formula.removesuffix(" + I(abs(x))"), **options)
