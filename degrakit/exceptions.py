"""The errors and warnings that degrakit raises."""

__all__ = ["DataError", "ExtrapolationWarning", "ModelFitWarning"]


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the remedy."""


class ModelFitWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it or the data behind it."""


class ExtrapolationWarning(UserWarning):
    """A result rests on a free-form curve continued beyond the readings."""
