"""Whole designs drawn at random, and every effect in them that covers under 0.90 with no warning.

Nothing here comes from ``phi.simulate``. A design's number fixes it, so ``--only "#17 "`` repeats
one. A first round of draws names suspects, and only fresh draws can put them on the list.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from harness import Harness
from joblib import Parallel, delayed
from scipy import special
from scipy.stats import binom

import pyhetint as phi

# The smallest and the largest cluster, and the number of clusters.
SIZES = [(2, 2, 600), (3, 3, 400), (2, 6, 700), (2, 10, 600), (15, 50, 100), (2, 1000, 40)]
SHARES = 'measure="share", bins=[0, {}]'
DESIGNS = 60


@dataclass(frozen=True)
class Design:
    """A population, an assignment and an analysis that is right for them."""

    sizes: tuple[int, int, int]
    rate: float
    confounding: float
    by_size: float
    contagion: float
    known: bool
    outcome: str
    response: str
    measure: str
    weights: bool
    estimator: str
    neighbours: str

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([number, 0])

        def pick(*options):
            return options[rng.integers(len(options))]

        sizes, known = pick(*SIZES), pick(False, False, False, True)
        small = sizes[1] <= 10
        measure = pick("count", "count", "any", "bins") if small else pick("shares", "arms")
        randomized = known or measure == "arms"
        # TwoStage() needs both own treatments in nearly every cluster.
        known = known and (measure != "arms" or sizes[0] > 10)
        design = cls(
            sizes,
            rate=pick(0.5, 0.3, 0.1),
            confounding=0.0 if randomized else pick(0.0, 0.5, 1.0),
            by_size=0.0 if randomized or sizes[0] == sizes[1] else pick(0.0, 0.7),
            contagion=0.0 if randomized else pick(0.0, 0.5, 1.2),
            known=known,
            outcome=pick("normal", "normal", "skewed", "binary", "rare"),
            response=pick("line", "curve", *(() if measure in ("count", "arms") else ("step",))),
            measure=measure,
            weights=pick(False, False, True),
            estimator=pick("aipw", "aipw", "aipw", "ipw"),
            neighbours=pick("all", "all", "subsets", "network") if 2 < sizes[1] <= 10 else "all",
        )
        # The regression is right only for a line in the count, in clusters of one size.
        if sizes[0] == sizes[1] and measure == "count" and pick(False, True):
            return replace(design, estimator="ols", response="line", known=False, neighbours="all")
        return replace(design, response="curve") if design.split else design

    @property
    def split(self):
        """Whether the fit has subsets, so that only its averages over cells have known truths."""
        return self.neighbours == "subsets"

    def __str__(self):
        low, high, clusters = self.sizes
        marks = ("confounding", "by_size", "contagion", "known", "weights")
        return (
            f"{self.estimator}, {clusters} of {low}-{high}, rate {self.rate}, {self.outcome}, "
            f"{self.response}, {self.measure}"
            + f", {self.neighbours}" * (self.neighbours != "all")
            + "".join(f", {mark}" for mark in marks if getattr(self, mark))
        )

    @property
    def alphas(self):
        """Two allocations, which are also the saturations of a design with arms."""
        apart = 0.5 if self.measure == "arms" else 0.2
        return [round(self.rate * (1 + sign * apart), 3) for sign in (-1, 1)]

    @property
    def scale(self):
        """The unit of the effects, which keeps a binary outcome's mean between 0 and 1."""
        return {"binary": 0.1, "rare": 0.007}.get(self.outcome, 1.0)

    def level(self, count, others):
        """The lower edge of a count's level."""
        if self.measure == "shares":
            return self.rate * (count / others >= self.rate - 1e-12)
        return {"any": np.minimum(count, 1), "bins": np.minimum(count, 2)}.get(self.measure, count)

    def spillover(self, count, others):
        if self.response == "step":
            return 1.0 * (self.level(count, others) > 0)
        return 2 * (count / others) ** (2 if self.response == "curve" else 1)

    def units(self, rng, clusters):
        low, high, _ = self.sizes
        sizes = np.exp(rng.uniform(np.log(low), np.log(high + 1), clusters)).astype(int)
        cluster = np.repeat(np.arange(clusters), np.maximum(sizes, low))
        n, x = np.bincount(cluster)[cluster], rng.uniform(-1.7, 1.7, len(cluster))
        others = rng.integers(1, n) if self.neighbours == "network" else n - 1
        small = 2 * low / (others + 1) - 1
        index = self.confounding * x + self.by_size * small
        arm = rng.choice(self.alphas, clusters)[cluster]
        index += special.logit(arm if self.measure == "arms" else self.rate)
        index += self.contagion * rng.normal(size=clusters)[cluster]
        z = 1 * (rng.random(len(x)) < special.expit(index))
        count = np.bincount(cluster, z).astype(int)[cluster] - z
        if self.neighbours == "network":
            unit, neighbour = ties_of(cluster, others).T
            count = np.bincount(unit, z[neighbour]).astype(int)
        return pd.DataFrame(
            {
                "id": np.arange(len(x)),
                "cluster": cluster,
                "others": others,
                "arm": arm,
                "x": x,
                "z": z,
                "count": count,
                "role": np.where(np.arange(len(x)) % 2, "a", "b"),
                "group": 1 * (rng.random(len(x)) < 0.25),
                "w": np.exp(0.4 * rng.normal(size=len(x)) + 0.2 * x) if self.weights else 1.0,
                "small": small,
                "direct": 1 + 0.3 * x + 0.4 * small,
            }
        )

    def sample(self, rng):
        d = self.units(rng, self.sizes[2])
        mean = 3.5 + 0.6 * d.x + d.small + d.group + d.z * d.direct
        mean += self.spillover(d["count"], d.others)
        mean += rng.uniform(-0.6, 0.6, self.sizes[2])[d.cluster]
        noise = rng.normal(size=len(d))
        if self.outcome in ("binary", "rare"):
            return d.assign(y=1 * (rng.random(len(d)) < self.scale * mean))
        return d.assign(y=mean + (np.exp(noise) if self.outcome == "skewed" else noise))

    def model(self, data):
        term = {"any": ", measure='any'", "bins": ", bins=[0, 1, 2]", "count": ""}
        term |= {"shares": ", " + SHARES.format(self.rate), "arms": ", given=arm"}
        options = {"weights": "w", "average": "unit"} if self.weights else {}
        if self.known:
            arms = self.measure == "arms"
            options["propensity"] = phi.TwoStage() if arms else phi.Bernoulli(self.rate)
        exposure = term[self.measure] + ", subsets=role" * self.split
        if self.neighbours == "network":
            ties = pd.DataFrame(ties_of(data.cluster.to_numpy(), data.others.to_numpy()))  # noqa: F841
            exposure += ", network=ties, unit=id"
        formula = f"y ~ z | exposure(cluster{exposure}) + x"
        if self.estimator == "ols":
            return phi.ols(formula + " + group", data, spec="full", **options)
        return getattr(phi, self.estimator)(formula, data, **options)

    def truths(self, rng):
        """The effects' values, from a draw that is many times as large."""
        d = self.units(rng, 30_000 if self.sizes[1] <= 50 else 6_000)
        cluster = d.cluster.to_numpy()

        def mean(values, among=True):
            inside = np.broadcast_to(among, len(d)) * 1.0
            weights = d.w if self.weights else 1 / np.bincount(cluster, inside).clip(1)[cluster]
            return self.scale * np.average(values, weights=inside * weights)

        truths = {"aggregate ADE": mean(d.direct)}
        arms = self.measure == "arms"
        for level in self.alphas if arms else np.unique(self.level(d["count"], d.others)):
            able, at = d.others >= level, f"({level:g})"
            truths[f"fit ADE{at}"] = mean(d.direct, able)
            for group in (0, 1):
                truths[f"by ADE_{group}{at}"] = mean(d.direct, able & (d.group == group))
            truths[f"treated ADE{at}"] = mean(d.direct * d.z, able) / mean(d.z, able) * self.scale
            # Elsewhere a bin's spillover depends on how the counts fall within it.
            if level and (self.measure == "count" or self.response == "step"):
                gain = self.spillover(level, d.others) if self.measure == "count" else 0 * d.x + 1
                truths[f"fit ASE0{at}"] = truths[f"fit ASE1{at}"] = mean(gain, able)
        low, high = self.alphas
        gains = {}
        for others in d.others.unique():
            count = np.arange(others + 1)
            change = binom.pmf(count, others, high) - binom.pmf(count, others, low)
            gains[others] = change @ self.spillover(count, others)
        gain = mean(d.others.map(gains))
        truths[f"allocation indirect({high:g},{low:g})"] = gain
        truths[f"allocation direct({low:g})"] = truths["aggregate ADE"]
        if arms:
            truths[f"fit ASE0({high:g})"] = truths[f"fit ASE1({high:g})"] = gain
            truths[f"overall overall({high:g})"] = gain + (high - low) * truths["aggregate ADE"]
        return pd.Series(truths)


def ties_of(cluster, degrees):
    """Each unit names the next few of its cluster, going round."""
    sizes = np.bincount(cluster)
    unit = np.repeat(np.arange(len(cluster)), degrees)
    step = np.arange(len(unit)) - (np.cumsum(degrees) - degrees)[unit] + 1
    first = (np.cumsum(sizes) - sizes)[cluster[unit]]
    return np.column_stack([unit, first + (unit - first + step) % sizes[cluster[unit]]])


def caught(call):
    """A call's result, or ``None`` if it refuses, and whether it warned."""
    with warnings.catch_warnings(record=True) as messages:
        warnings.simplefilter("always")
        try:
            return call(), bool(messages)
        except phi.SupportError:
            return None, False


def one_draw(design, truths, rng):
    data = design.sample(rng)
    fit, warned = caught(lambda: design.model(data).fit())
    calls = {
        "fit": lambda: fit,
        "aggregate": lambda: fit.aggregate(),
        "allocation": lambda: fit.allocation(design.alphas, baseline=design.alphas[0]),
        "overall": lambda: fit.overall(),
        "by": lambda: fit.ade(by="group"),
        "treated": lambda: fit.ade(target="treated"),
    }
    if design.split:
        del calls["fit"], calls["by"], calls["treated"]
    del calls["allocation" if design.measure == "arms" else "overall"]
    wanted = {key.split()[0] for key in truths.index} if fit is not None else set()
    for name in sorted(wanted & calls.keys()):
        effects, more = caught(calls[name])
        if effects is None:
            continue
        limits = effects.conf_int().to_numpy()
        for (label, estimate), (low, high) in zip(effects.params.items(), limits, strict=True):
            if (truth := truths.get(key := f"{name} {label}")) is not None:
                yield key, estimate - truth, (high - low) / 2, warned or more


def measure(design, truths, rng, draws):
    """Per effect, over the draws that gave no warning. ``width`` is the interval's, over 3.92."""
    rows = [row for _ in range(draws) for row in one_draw(design, truths, rng)]
    found = pd.DataFrame(rows, columns=["effect", "miss", "reach", "warned"])
    found = found.assign(covers=found.miss.abs() <= found.reach, width=found.reach / 1.96)
    quiet = found[~found.warned].groupby("effect", sort=False)
    table = quiet.agg(
        quiet=("covers", "size"),
        coverage=("covers", "mean"),
        bias=("miss", "mean"),
        spread=("miss", "std"),
        width=("width", "mean"),
    )
    chance = binom.cdf((table.coverage * table.quiet).round(), table.quiet, 0.95)
    return table.assign(chance=chance), found.warned.mean()


def study(number, draws):
    """One design's first round, its share of warned effects, and its suspects on fresh draws."""
    design, rng = Design.draw(number), np.random.default_rng([number, 1])
    truths = design.truths(rng)
    first, warned = measure(design, truths, rng, draws)
    suspects = first.index[first.chance < 0.01]
    if not len(suspects):
        return first, warned, first[:0]
    return first, warned, measure(design, truths[suspects], rng, 4 * draws)[0]


def random_designs(harness):
    names = {f"#{number} {Design.draw(number)}": number for number in range(DESIGNS)}
    chosen, draws = harness.chosen(names), harness.draws(50)
    studies = Parallel(harness.jobs)(delayed(study)(number, draws) for _, number in chosen)
    firsts, warned, confirmed = zip(*studies, strict=True)
    for (name, _), table in zip(chosen, confirmed, strict=True):
        for effect, row in table[(table.coverage < 0.9) & (table.chance < 0.05)].iterrows():
            figures = row[["coverage", "bias", "spread", "width"]].map("{:.3g}".format)
            yield {"design": name, "effect": effect, "draws": int(row.quiet), **figures}
    every = pd.concat(firsts)
    yield {
        "design": f"all {len(chosen)}, where {np.mean(warned):.0%} of estimates had a warning",
        "effect": f"{len(every):,}, with {sum(map(len, confirmed))} suspects",
        "draws": draws,
        "coverage": f"{np.average(every.coverage, weights=every.quiet):.3f}",
        **dict.fromkeys(["bias", "spread", "width"], ""),
    }


if __name__ == "__main__":
    Harness(__doc__, [random_designs]).run()
