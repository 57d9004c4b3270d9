"""The errors and warnings that degrakit raises."""

__all__ = ["DataError", "ExtrapolationWarning", "ModelFitWarning"]


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the remedy.

    Examples
    --------
    >>> from degrakit import GammaRE
    >>> from degrakit.exceptions import DataError
    >>> try:
    ...     GammaRE(unit=0, time=1).fit([[1, 0], [1, 5]], [0.0, 0.2, 0.4])
    ... except DataError as error:
    ...     print(error)
    X has 2 rows but y has 3. Pass one reading for each row.
    """


class ModelFitWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it or the data behind it.

    Attributes
    ----------
    findings : tuple
        What was found, each with the ``code``, ``severity`` and ``message`` of a row of ``findings_``.

    Examples
    --------
    >>> import warnings
    >>> from degrakit import GammaRE
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> y[5] = None
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = GammaRE(response="log").fit(X, y)
    >>> caught[0].category.__name__, caught[0].message.findings[0].code
    ('ModelFitWarning', 'missing_readings')
    """


class ExtrapolationWarning(UserWarning):
    """A result rests on a free-form curve continued beyond the readings.

    Attributes
    ----------
    findings : tuple
        What was found, each with the ``code``, ``severity`` and ``message`` of a row of ``findings_``.

    Examples
    --------
    >>> import warnings
    >>> from degrakit import SemorFrailty
    >>> from degrakit.datasets import load_alloy_a
    >>> model = SemorFrailty(response="log").fit(*load_alloy_a(return_X_y=True))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     life = model.percentile_(0.5, threshold=3)
    >>> caught[0].category.__name__, caught[0].message.findings[0].code
    ('ExtrapolationWarning', 'extrapolated')
    """
