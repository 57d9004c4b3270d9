"""What the three calculations share: the course of a fit, the summary and the saved state."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimator.base import BaseEstimator
from .._findings import Finding, findings_table, read_findings, warn, write_findings
from .._saved import State
from ._readings import Readings
from ._working import Summary, Working


class Procedure(BaseEstimator, ABC):
    """A prescribed calculation. It supplies ``_read``, ``_calculate`` and ``_working``."""

    _RESULTS: ClassVar[dict[str, str]]
    """The attributes that ``_calculate`` sets, by their keys in a saved file."""
    _readings: Readings
    _findings: tuple[Finding, ...]
    _given: dict[str, Any]
    """The parameters as they were at ``fit``, which the results go with."""

    @abstractmethod
    def _read(self, X: Any, y: ArrayLike) -> tuple[Readings, list[Finding]]:
        """Check the parameters, and read the rows."""

    @abstractmethod
    def _calculate(self, readings: Readings) -> list[Finding]:
        """Carry out the procedure, and set the results."""

    @abstractmethod
    def _working(self) -> Working:
        """The result and the steps to it, in words and tables."""

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Carry out the procedure.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The columns that the parameters name, with the rows in any order. Other columns are ignored.
        y : array-like of shape (n_readings,)
            The readings. Missing ones are left out, with a warning.

        Returns
        -------
        self

        Raises
        ------
        DataError
            If the procedure does not allow these data. The message names the rule.

        Examples
        --------
        >>> from degrakit.standards import ShelfLife
        >>> X, y = [[0], [3], [6], [9], [12]], [100.2, 99.5, 99.1, 98.1, 97.6]
        >>> study = ShelfLife(lower=95, unit=None, time=0).fit(X, y)
        >>> round(study.shelf_life_, 1)
        21.1
        """
        self._forget()
        try:
            readings, findings = self._read(X, y)
            findings += self._calculate(readings)
        except BaseException:
            self._forget()
            raise
        self._adopt(self.get_params(), readings, tuple(findings))
        warn(findings)
        return self

    def summary(self) -> str:
        """The result, the working behind it, and the findings.

        Returns
        -------
        str
            Text to print. The fitted attributes hold the same numbers in full.

        Examples
        --------
        >>> from degrakit.standards import ShelfLife
        >>> X, y = [[0], [3], [6], [9], [12]], [100.2, 99.5, 99.1, 98.1, 97.6]
        >>> study = ShelfLife(lower=95, unit=None, time=0).fit(X, y)
        >>> print(study.summary().splitlines()[2])
        Shelf life: 21.14 months
        """
        check_is_fitted(self)
        return Summary.of(self._working(), self._findings)

    def _adopt(self, given: dict[str, Any], readings: Readings, findings: tuple[Finding, ...]) -> None:
        self._given, self._readings, self._findings = given, readings, findings
        self.findings_ = findings_table(findings)

    def _forget(self) -> None:
        for name in (*self._RESULTS.values(), "findings_", "_given", "_readings", "_findings"):
            vars(self).pop(name, None)

    def _to_state(self) -> State:
        return {
            "settings": self._given,
            "readings": self._readings._asdict(),
            "findings": write_findings(self._findings),
            **{key: getattr(self, name) for key, name in self._RESULTS.items()},
        }

    def _from_state(self, settings: State, readings: State, findings: list[State], **results: Any) -> None:
        if results.keys() != self._RESULTS.keys():
            raise ValueError(f"the results are {sorted(results)}")
        vars(self).update({name: results[key] for key, name in self._RESULTS.items()})
        self._adopt(settings, Readings(**readings), read_findings(findings))

    def __sklearn_is_fitted__(self) -> bool:
        return "findings_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.string = True
        return tags
