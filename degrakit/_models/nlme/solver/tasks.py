"""Run the fits of many samples side by side, so that the solvers get their problems in batches.

Each sample makes its own choices, so its fit is written for one sample, as a generator. Where it needs a solver it
yields a request, and is resumed with the answer. A single fit is the batch of one.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")

_FAILURES = (ValueError, ArithmeticError)  # NumPy's LinAlgError and our DataError among them


class Request(NamedTuple):
    solver: Callable[..., Sequence[Any]]
    """From a list of problems and the settings, to an answer for each."""
    problem: Any
    settings: tuple[Hashable, ...]
    """Requests with the same solver and settings are answered together."""


Task: TypeAlias = Generator[Request, Any, T]


def run(task: Task[T]) -> T:
    """The result of one task."""
    if isinstance(result := run_together([task])[0], Exception):
        raise result
    return result


def run_together(tasks: Sequence[Task[T]]) -> list[T | Exception]:
    """The result of each task, or the error that ended it."""
    results: list[Any] = [None] * len(tasks)
    waiting: dict[Any, dict[int, Any]] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        for index, answer in answers.items():
            try:
                request = (
                    tasks[index].throw(answer) if isinstance(answer, Exception) else tasks[index].send(answer)
                )
            except StopIteration as end:
                results[index] = end.value
            except _FAILURES as error:
                results[index] = error
            else:
                waiting.setdefault((request.solver, request.settings), {})[index] = request.problem
        if not waiting:
            return results
        # The longest queue goes first, which gives the short ones time to grow.
        key = max(waiting.items(), key=lambda item: len(item[1]))[0]
        problems = waiting.pop(key)
        answers = dict(zip(problems, _answers(key[0], key[1], list(problems.values())), strict=True))


def _answers(
    solver: Callable[..., Sequence[Any]], settings: tuple[Any, ...], problems: list[Any]
) -> list[Any]:
    """A batch that fails is halved, until the problem at fault is alone and has the error for its answer."""
    try:
        return list(solver(problems, *settings))
    except _FAILURES as error:
        if not (half := len(problems) // 2):
            return [error]
    return _answers(solver, settings, problems[:half]) + _answers(solver, settings, problems[half:])
