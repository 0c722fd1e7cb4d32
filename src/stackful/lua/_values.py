"""Several values in one Python object, and how their number is kept."""

from typing import Any, NamedTuple, Self

from .._base import pack
from .._core import speed_up_unpack
from ._types import Place


class Values(tuple[Any, ...]):
    """Exactly these values, for a body or a protected call to return.

    As in Lua, it is false if its first value is None or False, or it has none.
    """

    __slots__ = ()

    def __new__(cls, *values: Any) -> Self:
        return super().__new__(cls, values)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __bool__(self) -> bool:
        return len(self) > 0 and self[0] is not None and self[0] is not False

    def __repr__(self) -> str:
        return f"Values({', '.join(map(repr, self))})"


class _Pair(NamedTuple):
    ok: bool
    value: Any = None


class Result(_Pair):
    """The `ok, value` of a resume or a protected call. Its truth is `ok`."""

    _exact: tuple[Any, ...] | None = None  # the values, where `value` leaves their number in doubt
    _raised_at: tuple[Place, ...] = ()  # the traceback of its `LuaError`

    def __bool__(self) -> bool:
        return self.ok

    @property
    def values(self) -> tuple[Any, ...]:
        """Just what was yielded or returned, or else the one error value."""
        if self._exact is not None:
            return tuple(self._exact)
        return spread(self.value) if self.ok else (self.value,)

    def unpack(self, n: int) -> tuple[Any, ...]:
        """Return `n` values as a Lua assignment would: `ok` first, padded with None.

        A tuple that was yielded counts as several values here, as it does in `value`.
        """
        if self.ok and type(self.value) is tuple and not isinstance(self._exact, Values):
            return unpack((self.ok, *self.value), n)
        return unpack(self, n)


Result.unpack = speed_up_unpack(Result.unpack, Result, "_exact")  # type: ignore[method-assign]


def unpack(v: Any, n: int, *_: Any) -> tuple[Any, ...]:
    """Return `n` values from what a call gave, padded with None."""
    if n < 0:
        raise ValueError(f"unpack() takes the number of values wanted, not {n}")
    values = spread(v)[:n]
    return values + (None,) * (n - len(values))


def spread(v: Any) -> tuple[Any, ...]:
    """Return the values that a call's result stands for. A named tuple is one, like any object."""
    if isinstance(v, Result):
        return v.ok, *v.values
    if type(v) is tuple or isinstance(v, Values):
        return tuple(v)
    return () if v is None else (v,)


def bare(v: Any) -> Any:
    """Give a `Values` the form that a yield of those values has. Leave all else as it is."""
    return pack(tuple(v)) if isinstance(v, Values) else v


def yielded(values: tuple[Any, ...]) -> Result:
    """Make the result of a resume that ended at a yield."""
    result = Result(True, pack(values))
    if len(values) == 1:
        result._exact = values
    return result


def returned(v: Any) -> Result:
    """Make the result of a call that returned."""
    if not isinstance(v, Values):
        return tuple.__new__(Result, (True, v))  # in half the time of Result(True, v)
    result = Result(True, bare(v))
    result._exact = v
    return result
