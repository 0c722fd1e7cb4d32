"""Chains of steps, in which each takes the result of the one before."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from ._base import check_body
from .tasks import checkpoint
from .tasks._kernel import can_wait

__all__ = ["Chain", "first"]

_P = ParamSpec("_P")
_R = TypeVar("_R", covariant=True)
_T = TypeVar("_T")


class Chain(Generic[_P, _R]):
    """A function made of steps: call it, start it as a task, or use it as a step.

    It never changes, so it can be run many times and extended in many ways. `first` makes one.
    """

    __slots__ = ("_steps",)

    def __init__(self, steps: tuple[Callable[..., Any], ...]) -> None:
        check_body(steps[-1])
        self._steps = steps

    def __repr__(self) -> str:
        head, *rest = (getattr(step, "__qualname__", None) or repr(step) for step in self._steps)
        return f"first({head})" + "".join(f".then({name})" for name in rest)

    def then(self, step: Callable[[_R], _T], /) -> Chain[_P, _T]:
        """Return a longer chain, which passes this one's result to `step`."""
        return Chain((*self._steps, step))

    def __call__(self, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        """Run the steps. In a task or a cancel scope there is a checkpoint between each two."""
        value: _R = self._steps[0](*args, **kwargs)
        for step in self._steps[1:]:
            if can_wait():
                checkpoint()
            value = step(value)
        return value


def first(step: Callable[_P, _T], /) -> Chain[_P, _T]:
    """Return a chain of one step, which takes the chain's own arguments."""
    return Chain((step,))
