"""What a coroutine yields, is sent and returns; each defaults to Any."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # type checkers carry typing_extensions; typing has defaults only from 3.13
    from typing_extensions import TypeVar

    Y = TypeVar("Y", covariant=True, default=Any)
    S = TypeVar("S", contravariant=True, default=Any)
    R = TypeVar("R", covariant=True, default=Any)
else:
    from typing import TypeVar

    Y = TypeVar("Y", covariant=True)
    S = TypeVar("S", contravariant=True)
    R = TypeVar("R", covariant=True)
