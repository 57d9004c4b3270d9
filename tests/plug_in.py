"""Answers about units in service that take the fitted parameters as true, to hold against exact ones."""

from unittest import mock

from degrakit._core.predictive import PlugIn
from degrakit._estimator import service


def parameters_as_true():
    return mock.patch.object(service, "predictor", lambda state, condition: PlugIn(state.life(condition)))
