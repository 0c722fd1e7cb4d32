"""Chains of steps, in which each takes the result of the one before."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic

from ._base import P, R, T, check_body
from .tasks import checkpoint
from .tasks._kernel import can_wait

__all__ = ["Chain", "first"]


class Chain(Generic[P, R]):
    """A function made of steps: call it, start it as a task, or use it as a step.

    It never changes, so it can be run many times and extended in many ways. `first` makes one.
    """

    def __init__(self, steps: tuple[Callable[..., Any], ...]) -> None:
        check_body(steps[-1])
        self._steps = steps

    def __repr__(self) -> str:
        head, *rest = (getattr(step, "__qualname__", None) or repr(step) for step in self._steps)
        return f"first({head})" + "".join(f".then({name})" for name in rest)

    def then(self, step: Callable[[R], T], /) -> Chain[P, T]:
        """Return a longer chain, which passes this one's result to `step`."""
        return Chain((*self._steps, step))

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run the steps. In a task or a cancel scope there is a checkpoint between each two."""
        value: R = self._steps[0](*args, **kwargs)
        for step in self._steps[1:]:
            if can_wait():
                checkpoint()
            value = step(value)
        return value


def first(step: Callable[P, T], /) -> Chain[P, T]:
    """Return a chain of one step, which takes the chain's own arguments."""
    return Chain((step,))
