"""Lets objects that own threads or a child process know that they now live in a forked child."""

import ctypes
import os
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_WATCHERS: weakref.WeakKeyDictionary[Any, Callable[[Any], None]] = weakref.WeakKeyDictionary()


def call_in_child(owner: T, notify: Callable[[T], None]) -> None:
    """For as long as `owner` lives, every fork calls `notify(owner)` in the child."""
    _WATCHERS[owner] = notify


def abandon(thing: object) -> None:
    """Keeps it from ever being destroyed, which would wait for threads that the child lacks."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def _notify_all() -> None:
    for owner, notify in list(_WATCHERS.items()):
        notify(owner)


os.register_at_fork(after_in_child=_notify_all)
