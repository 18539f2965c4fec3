"""Several searches in step, so that their solves make one batch.

SciPy's optimisers call the function that they minimise, and cannot yield. So each search has a
thread, which serves as a coroutine: only one runs at a time, and always in the same order.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")
Ask = Callable[[Any], Any]


class _Ended(NamedTuple):
    result: Any  # Or what was raised.


class _Coroutine:
    def __init__(self, task: Callable[[Ask], Any]) -> None:
        self._questions: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=self._run, args=(task,), daemon=True).start()
        self.question = self._questions.get()

    def send(self, answer: Any) -> None:
        self._answers.put(answer)
        self.question = self._questions.get()

    def close(self) -> None:
        self._answers.put(GeneratorExit())

    def _ask(self, question: Any) -> Any:
        self._questions.put(question)
        return _or_raise(self._answers.get())

    def _run(self, task: Callable[[Ask], Any]) -> None:
        try:
            self._questions.put(_Ended(task(self._ask)))
        except BaseException as error:
            self._questions.put(_Ended(error))


def together(
    tasks: Iterable[Callable[[Ask], Result]],
    answer: Callable[[list[Any]], list[Any]],
    at_once: int,
    on_end: Callable[[], Any] = lambda: None,
) -> list[Result]:
    """The result of each `task(ask)`. An answer that is an exception is raised in its task."""
    waiting: Iterator[tuple[int, Any]] = enumerate(tasks)
    running: dict[int, _Coroutine] = {}
    results: dict[int, Result] = {}
    try:
        while True:
            while len(running) < at_once and (entry := next(waiting, None)):
                running[entry[0]] = _Coroutine(entry[1])
            if not running:
                return [results[i] for i in range(len(results))]
            asking = [x for x in running.values() if not isinstance(x.question, _Ended)]
            for coroutine, reply in zip(asking, answer([x.question for x in asking]), strict=True):
                coroutine.send(reply)
            for i in [i for i, x in running.items() if isinstance(x.question, _Ended)]:
                results[i] = _or_raise(running.pop(i).question.result)
                on_end()
    finally:
        for coroutine in running.values():
            coroutine.close()


def _or_raise(value: Any) -> Any:
    if isinstance(value, BaseException):
        raise value
    return value
