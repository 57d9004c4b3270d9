"""Priors in a blend. Every model has the same coefficients, and so can take the same priors for them."""

from collections.abc import Iterable
from typing import Any

from .._core.life import Condition
from .._estimator.model import DegradationModel
from .._findings import Finding
from .._inference.large_sample import Lives
from .._inference.priors.laws import Priors
from .._inference.priors.limits import PosteriorLives, lives_of_readings
from .._panel.columns import Columns, read_target
from .._panel.covariates import Covariates
from ..exceptions import DataError
from .blend import Blend, Limits


def check_priors(priors: Priors, model: DegradationModel, X: Any, y: Any) -> None:
    """Refuse any that is not on a coefficient of this candidate."""
    columns = Columns(X)
    wanted = read_target(y, X, columns.n_rows).notna().to_numpy()
    names = Covariates.learn(model.covariates, columns, wanted, list(priors)).names
    if others := [name for name in priors if name not in names]:
        raise DataError(
            f"priors names {others}, but AutoModel takes priors only for the coefficients of covariates "
            f"({names or 'it has none'}), which all its models share. For any other parameter, fit one model, "
            "such as NLMEMaximumLikelihood."
        )


def limits_with_priors(blend: Blend, condition: Condition) -> dict[str, tuple[Lives, Limits]]:
    """The lives and large-sample limits of each model that has priors."""
    found: dict[str, tuple[Lives, Limits]] = {}
    for name, member in blend.members.items():
        if (posterior := member.state.posterior) and member.answers(condition):
            lives = lives_of_readings(
                member.state.fit, posterior, member.state.panel, member.condition(condition)
            )
            found[name] = (lives, PosteriorLives(lives, posterior).band)
    return found


def with_conflict(findings: Iterable[Finding], models: Iterable[DegradationModel]) -> tuple[Finding, ...]:
    """A blend's findings, with a conflict that any of its models found. All share the prior, so none allows for it."""
    conflicts = [one for model in models for one in model._state().findings if one.code == "prior_conflict"]
    return (*conflicts[:1], *(one for one in findings if one.code != "prior_conflict"))
