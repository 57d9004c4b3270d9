"""Limits under priors, beside those of a long Markov chain: python -m benchmarks.priors

Each case has five simulated tests of 15 units, and asks for the 95% limits of B10 at 55 °C. The chains use
likelihoods that are written out here, and flat priors on the locations and log scales that have no other.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, gdtrib, logsumexp, ndtri

from benchmarks.measure import markdown
from degrakit import GammaRE, NLMEMaximumLikelihood

ENERGY = "activation_energy[temp_c]"
N_UNITS, N_TESTS, THRESHOLD, USE = 15, 5, 10.0, 55.0
TIMES = np.arange(1, 9) * 125.0
CHAINS, STEPS, WARM_UP = 200, 2000, 500
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def term(temp_c):
    return 11604.518 * (1 / 393.15 - 1 / (temp_c + 273.15))


class Lines:
    """Straight paths with lognormal rates and noise. A point is the mean and log sd of log rate, log σ and energy."""

    model = NLMEMaximumLikelihood(path="linear", effects={"rate": "lognormal"})
    truth = np.array([np.log(0.012), np.log(0.25), np.log(0.05), 0.7])

    def __init__(self, x, rng):
        rates = np.exp(self.truth[0] + 0.25 * rng.normal(size=N_UNITS) + 0.7 * x)
        self.x, self.y = x, rates[:, None] * TIMES + rng.normal(0, 0.05, (N_UNITS, len(TIMES)))
        self.slopes = self.y @ TIMES / (TIMES @ TIMES)
        self.squares = np.sum((self.y - self.slopes[:, None] * TIMES) ** 2)

    def log_likelihood(self, mean, log_sd, log_noise, energy):
        """Each unit's true rate is integrated out about its least-squares slope."""
        errors = np.exp(log_noise)[:, None, None] / np.sqrt(TIMES @ TIMES)
        logs = np.log(self.slopes[:, None] + errors * NODES)
        z = (logs - (mean[:, None] + energy[:, None] * self.x)[..., None]) / np.exp(log_sd)[:, None, None]
        units = logsumexp(-z * z / 2 - logs + np.log(WEIGHTS), axis=2).sum(axis=1) - N_UNITS * log_sd
        return units - N_UNITS * (len(TIMES) - 1) * log_noise - self.squares / 2 / np.exp(2 * log_noise)

    def b10(self, mean, log_sd, log_noise, energy):
        return THRESHOLD / np.exp(mean + ndtri(0.9) * np.exp(log_sd) + energy * term(USE))


class Jumps:
    """A gamma process. A point is the log of its mean rate, the log of its scale, and the energy."""

    model = GammaRE(time_scale="linear", random_effects=False)
    truth = np.array([np.log(0.012), np.log(0.05), 0.7])

    def __init__(self, x, rng):
        shapes = 0.012 / 0.05 * TIMES[0] * np.exp(0.7 * x)
        self.x, self.steps = x, rng.gamma(shapes[:, None], 0.05, (N_UNITS, len(TIMES)))
        self.y = self.steps.cumsum(axis=1)

    def log_likelihood(self, log_rate, log_scale, energy):
        shapes = TIMES[0] * np.exp((log_rate - log_scale)[:, None] + energy[:, None] * self.x)
        units = shapes * np.log(self.steps).sum(axis=1) - len(TIMES) * (
            gammaln(shapes) + shapes * log_scale[:, None]
        )
        return units.sum(axis=1) - self.steps.sum() / np.exp(log_scale)

    def b10(self, log_rate, log_scale, energy):
        return gdtrib(np.exp(-log_scale), 0.9, THRESHOLD) / np.exp(log_rate - log_scale + energy * term(USE))


def metropolis(log_posterior, start, rng):
    """Random-walk chains side by side, whose proposal is learnt from their scatter during the warm-up."""
    x = start + 1e-3 * rng.normal(size=(CHAINS, len(start)))
    value, kept = log_posterior(x), []
    for step in range(STEPS):
        if step < WARM_UP and step % 20 == 0:
            root = np.linalg.cholesky(np.cov(x.T)) * 2.38 / np.sqrt(len(start))
        proposal = x + rng.normal(size=x.shape) @ root.T
        new = log_posterior(proposal)
        accepted = np.log(rng.random(CHAINS)) < new - value
        x, value = np.where(accepted[:, None], proposal, x), np.where(accepted, new, value)
        if step >= WARM_UP and step % 5 == 0:
            kept.append(x)
    return np.concatenate(kept)


def errors(kind, temperatures, prior, seed):
    """The ratios, less 1, of our lower and upper limits to the chain's."""
    rng, temp_c = np.random.default_rng(seed), np.resize(temperatures, N_UNITS)
    test = kind(term(temp_c), rng)
    draws = metropolis(lambda x: test.log_likelihood(*x.T) + prior.logpdf(x[:, -1]), kind.truth, rng)
    unit = np.repeat(np.arange(N_UNITS), len(TIMES))
    X = pd.DataFrame({"unit": unit, "time": np.tile(TIMES, N_UNITS), "temp_c": temp_c[unit]})
    model = kind.model.set_params(
        threshold=THRESHOLD, start=0.0, covariates={"temp_c": "arrhenius"}, priors={ENERGY: prior}
    )
    ours = model.fit(X, test.y.ravel()).percentile_interval(0.1, at={"temp_c": USE})
    return ours[["lower", "upper"]].to_numpy()[0] / np.quantile(test.b10(*draws.T), [0.025, 0.975]) - 1


CASES = {
    "One temperature, normal": ([120.0], stats.norm(0.7, 0.1)),
    "One temperature, lognormal": ([120.0], stats.lognorm(0.15, scale=0.7)),
    "One temperature, uniform": ([120.0], stats.uniform(0.6, 0.2)),
    "Three temperatures, normal": ([90.0, 105.0, 120.0], stats.norm(0.7, 0.05)),
    "Three temperatures, uniform": ([90.0, 105.0, 120.0], stats.uniform(0.6, 0.2)),
}


def main():
    rows = {}
    for label, case in CASES.items():
        rows[label] = {}
        for kind in (Lines, Jumps):
            found = np.abs([errors(kind, *case, seed) for seed in range(N_TESTS)])
            for end, column in zip(("lower", "upper"), found.T, strict=True):
                rows[label][f"{type(kind.model).__name__}, {end}"] = (
                    f"{column.mean():.1%} ({column.max():.1%})"
                )
    print("The mean (and the largest) error of a limit.\n")
    print(markdown(pd.DataFrame(rows).T.rename_axis("Test and prior").reset_index()))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        main()
