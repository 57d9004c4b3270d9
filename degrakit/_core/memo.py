"""Keep a few costly answers, since a report or a figure asks several things under one condition."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MOST = 16


class Memo:
    """Its copies and pickles are empty."""

    def __init__(self) -> None:
        self._answers: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def get(self, key: tuple[Hashable, ...], work: Callable[[], T]) -> T:
        """The answer kept under ``key``, or else that of ``work``. A key that holds None is never kept."""
        if None in key:
            return work()
        if (answer := self._answers.get(key)) is None:
            answer = work()
            self._answers = dict([*self._answers.items(), (key, answer)][-_MOST:])
        return answer
