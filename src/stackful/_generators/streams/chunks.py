"""`chunks`: iterate over what a function writes to a file."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NoReturn, TypedDict, TypeVar, Unpack, overload

from ..._base import CoroutineError, check_body
from ..._core import Face, new_fiber
from ..generator import Generator, make_generator
from .options import Codec, check_mode, check_size
from .writers import Outlet, open_writer

T = TypeVar("T")


class Options(TypedDict, total=False):
    """The keywords of `chunks` and `pipe` that have no bearing on the type of the result."""

    encoding: str | None
    errors: str | None
    newline: str | None
    isolate: bool
    thread: bool


@overload
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = ...,
    text: Literal[False] = ...,
    **options: Unpack[Options],
) -> Generator[bytes, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = ...,
    text: Literal[True],
    **options: Unpack[Options],
) -> Generator[str, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T], /, *, size: int = ..., text: bool, **options: Unpack[Options]
) -> Generator[Any, None, T]: ...
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = 65536,
    text: bool = False,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = "\n",
    isolate: bool = False,
    thread: bool = False,
) -> Generator[Any, None, T]:
    """Return a `Generator` of what `write(file)` writes.

    A chunk leaves when it reaches `size`, on `flush` and at the end, and is never empty. The
    file has `tell` but no `seek`. Once the generator is closed, every write raises
    `GeneratorExit`.

    :param text: The file and the chunks are `str`.
    :param encoding: The file is text, and the chunks are bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, but the default translates nothing.
    :param isolate: `write` keeps a copy of its first resumer's context variables.
    :param thread: Run `write` on a thread of its own; any thread may then iterate or write.
    """
    codec = check_mode(text, encoding, errors, newline)
    outlet = Outlet(check_size("size", size), text, thread)
    return chunks_from(write, outlet, codec, isolate, thread)


def chunks_from(
    write: Callable[[Any], T], outlet: Outlet, codec: Codec | None, isolate: bool, thread: bool
) -> Generator[Any, None, T]:
    """Return the generator whose body is `write`, and whose yields are those of `outlet`."""
    face = Face(divert=_refuse_yield, ending=outlet.ending, isolate=isolate, thread=thread)
    fiber = new_fiber(_produce, (write, outlet, codec), check_body(write), face)
    return make_generator(fiber, write)


def _refuse_yield(value: object = None) -> NoReturn:
    raise CoroutineError("cannot yield: a stream gives only what is written; use file.write()")


def _produce(write: Callable[[Any], T], outlet: Outlet, codec: Codec | None) -> T:
    file = open_writer(outlet, codec)

    def finish() -> None:
        file.close()
        if not outlet.fiber.closing:
            outlet.flush()  # the writer may have closed the file where a flush is refused

    try:
        result = write(file)
    except Exception:
        with suppress(GeneratorExit):
            finish()  # what was written before the error arrives before it
        raise
    except BaseException:
        outlet.abandoned = True
        file.close()
        raise
    finish()
    return result
