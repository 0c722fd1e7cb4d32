"""The type variables that the package shares."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

# What a coroutine yields, is sent and returns. Each defaults to Any.
if TYPE_CHECKING:  # type checkers carry typing_extensions; typing has defaults only from 3.13
    import typing_extensions

    Y = typing_extensions.TypeVar("Y", covariant=True, default=Any)
    S = typing_extensions.TypeVar("S", contravariant=True, default=Any)
    R = typing_extensions.TypeVar("R", covariant=True, default=Any)
else:
    Y = TypeVar("Y", covariant=True)
    S = TypeVar("S", contravariant=True)
    R = TypeVar("R", covariant=True)
