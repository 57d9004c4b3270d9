"""From trials to one ranked table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._estimator.fitted import Fitted
from .._estimator.unwrap import unwrap
from .._findings import Finding, caution, grave
from .._numerics import Array
from .trial import Trial

COLUMNS = ["rank", "score", "difference", "std_error", "aic", "bic", "b10", "median", "fit_time", "note"]
FRACTIONS = np.array([0.1, 0.5])


class Ranking(NamedTuple):
    """The table without its lives, the scores behind it, and findings about the comparison as a whole."""

    table: pd.DataFrame
    scores: dict[str, Array]
    """For each ranked model, the best first: (2, n_units) log-densities and counts of readings."""
    findings: list[Finding]


def rank_trials(trials: Mapping[str, Trial]) -> Ranking:
    """Rank by the mean log-density of a held-out reading, over the splits that some model could score."""
    states = {name: unwrap(t.estimator).state for name, t in trials.items() if t.failure is None}
    rows: dict[str, dict[str, object]] = {name: {"note": trial.failure} for name, trial in trials.items()}
    for name, state in states.items():
        rows[name] = {
            "fit_time": trials[name].fit_time,
            "note": " ".join(one.message for one in grave(state.findings)),
        }
    scores, findings = _common_scores({name: trials[name] for name in states}, rows)
    means = {name: densities.sum() / counts.sum() for name, (densities, counts) in scores.items()}
    # Scores that differ by rounding alone are a tie, which goes to the model listed first.
    order = sorted(means, key=lambda name: round(max(means.values()) - means[name], 6))
    for rank, name in enumerate(order, start=1):
        rows[name] |= {
            "rank": rank,
            "score": means[name],
            "difference": means[name] - means[order[0]],
            "std_error": std_error(scores[name], scores[order[0]]),
        }
    ranked = {name: scores[name] for name in order}
    order += [name for name in states if name not in means]
    for name in order:
        if _reading_counts(states[name]) == _reading_counts(states[order[0]]):
            rows[name] |= _criteria(states[name])
    if any(trials[name].cuts_units for name in means):
        findings.append(
            caution(
                "split_cuts_units",
                "The splits cut through units, so later readings were fitted, which flatters the scores. "
                "Use cv=UnitKFold() or ForecastSplit().",
            )
        )
    if len({_reading_counts(states[name])[1] for name in means}) > 1:
        findings.append(
            caution(
                "scores_incomparable",
                "Only some of the models know which readings are censored, so their scores do not compare.",
            )
        )
    order += [name for name in trials if name not in states]
    table = pd.DataFrame([rows[name] for name in order], pd.Index(order, name="model"), COLUMNS)
    return Ranking(table.astype(dict.fromkeys(COLUMNS[:-1], float)), ranked, findings)


def _common_scores(
    trials: Mapping[str, Trial], rows: dict[str, dict[str, object]]
) -> tuple[dict[str, Array], list[Finding]]:
    """For each model that can be ranked, (2, n_units) scores of the same readings. The others get a note."""
    findings: list[Finding] = []
    if not trials:
        return {}, findings
    first = next(iter(trials.values()))
    n_splits = first.scores.shape[1]
    usable = [k for k in range(n_splits) if any(k not in trial.split_failures for trial in trials.values())]
    if 0 < len(usable) < n_splits:
        reason = next(why for k, why in first.split_failures.items() if k not in usable)
        findings.append(
            caution(
                "splits_unscored",
                f"No model could be scored on {n_splits - len(usable)} of the {n_splits} splits: {reason}",
            )
        )
    complete = {}
    for name, trial in trials.items():
        failures = [why for k, why in trial.split_failures.items() if k in usable or not usable]
        if failures or not trial.scores[1].any():
            reason = failures[0] if failures else "No held-out reading can be scored."
            rows[name]["note"] = f"It fits all the data, but could not be cross-validated: {reason}"
        else:
            complete[name] = trial
    for kind in ("scores", "later_scores"):
        scores = {name: getattr(trial, kind)[:, usable].sum(axis=1) for name, trial in complete.items()}
        if len({counts.tobytes() for _, counts in scores.values()}) <= 1:
            return scores, findings
    findings.append(
        caution(
            "scores_incomparable",
            "The models score different readings, so their scores do not compare: give them one unit=.",
        )
    )
    return {name: trial.scores[:, usable].sum(axis=1) for name, trial in complete.items()}, findings


def std_error(scores: Array, best: Array) -> float:
    """The standard error of the difference of two mean scores, paired by unit.

    It is that of a ratio estimator under cluster sampling (Cochran 1977), with units as the clusters.
    """
    counts, n = scores[1], np.count_nonzero(scores[1])
    if n < 2 or not np.array_equal(counts, best[1]):
        return np.nan
    gaps = scores[0] - best[0]
    deviations = gaps - counts * gaps.sum() / counts.sum()
    return float(np.sqrt(deviations @ deviations * n / (n - 1)) / counts.sum())


def _reading_counts(state: Fitted) -> tuple[int, int]:
    """How many readings a likelihood covers, and how many of them as censored."""
    return int(state.panel.scored.sum()), int(np.count_nonzero(state.panel.censor))


def _criteria(state: Fitted) -> dict[str, float]:
    """The information criteria of Akaike (1974) and Schwarz (1978)."""
    if (count := state.fit.n_parameters) is None:
        return {}
    count -= state.posterior.n_given if state.posterior else 0
    deviance = -2 * state.log_likelihood
    return {"aic": deviance + 2 * count, "bic": deviance + count * np.log(state.panel.scored.sum())}
