"""The base of channels and locks, which belong to one loop's thread."""

from __future__ import annotations

from ..._base import thread_ident, uninterruptible
from .current import find_runner
from .engine import Engine, wrong_thread


@uninterruptible
class Owned:
    """Belongs to the first loop that uses it, for as long as that loop lasts."""

    __slots__ = ("__weakref__", "_engine", "_thread")

    def __init__(self) -> None:
        runner = find_runner()
        self._engine: Engine | None = runner.engine if runner else None
        self._thread = thread_ident()

    def _check_thread(self) -> None:
        """Admit a call that does not wait, which need not come from a task."""
        if self._thread != thread_ident():
            if (runner := find_runner()) is not None:
                self._bind(runner.engine)
            elif self._engine is None or not self._engine.closed:
                raise wrong_thread(f"use this {type(self).__name__}")

    def _bind(self, engine: Engine) -> None:
        if self._thread != thread_ident() and self._engine and not self._engine.closed:
            raise wrong_thread(f"use this {type(self).__name__}")
        self._engine, self._thread = engine, thread_ident()
