"""Divides independent pieces of work among MPI ranks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def spread(
    tasks: Sequence[Task], work: Callable[[Task], Result | None], ranks: Any = None
) -> dict[Task, Result]:
    """The results in the order of the tasks, on every rank of the communicator `ranks`.

    A rank gives up the rest of its tasks once `work` returns None.
    """
    done = {}
    for task in tasks if ranks is None else tasks[ranks.rank :: ranks.size]:
        if (result := work(task)) is None:
            break
        done[task] = result
    if ranks is not None:
        done = {task: result for part in ranks.allgather(done) for task, result in part.items()}
    return {task: done[task] for task in tasks if task in done}
