"""What the files of all streams share: their options, and the calls that they refuse."""

import codecs
import io
import operator
import sys
from types import CodeType
from typing import Any, Final, NamedTuple, NoReturn

from ..._base import error_chain

ANY_STR: Final = "utf-8", "surrogatepass"  # how text=True holds any str as bytes
_REMEDY: Final = "give the library an io.BytesIO or a tempfile.TemporaryFile, and copy the data"
_NO_SEEK: Final = f"a stream cannot seek; choose a format or mode that needs no seek, or {_REMEDY}"


class Codec(NamedTuple):
    """The options of a text file, as `open` has them."""

    encoding: str
    errors: str
    newline: str | None


def check_size(name: str, size: Any, least: int = 1) -> int:
    """Return `size` as an int."""
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"{name} must be a whole number, such as 512, not {size!r}")
    if size < least:
        raise ValueError(f"{name} must be {least} or more, not {size}")
    return operator.index(size)


def check_mode(
    text: bool, encoding: str | None, errors: str | None, newline: str | None
) -> Codec | None:
    """Refuse a contradictory mode. Return the codec of a text file, or None for a binary one."""
    if newline not in (None, "", "\n", "\r", "\r\n"):
        raise ValueError(rf"newline must be None, '', '\n', '\r' or '\r\n', not {newline!r}")
    if encoding is None:
        if errors is not None:
            raise ValueError("errors= is for a file that encodes or decodes; pass encoding= too")
        if not text and newline not in (None, "\n"):
            raise ValueError("newline= is for a text file; pass text=True or encoding= too")
        return Codec(*ANY_STR, newline) if text else None
    if text:
        raise ValueError(
            "pass text=True for str outside, or encoding= for bytes outside, but not both"
        )
    codecs.lookup(encoding)
    "".encode(encoding)  # refuses codecs such as base64
    errors = "strict" if errors is None else errors
    codecs.lookup_error(errors)
    return Codec(encoding, errors, newline)


class StreamFile(io.IOBase):
    """A file that only goes forwards.

    A library may swallow the refusal of a seek. That does harm only if the seek would have
    moved, and the library then reads or writes as if it had.
    """

    # The function that tried such a seek. The error's traceback would keep the file alive.
    _seeker: CodeType | None = None

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> NoReturn:
        if whence != io.SEEK_CUR or offset:  # or else it only asks where it is
            caller = sys._getframe().f_back or sys._getframe()
            self._seeker = caller.f_code if self._goes_astray(offset, whence) else None
            if self._seeker is not None:
                self._leave_fast_path()  # so that the next read or write notices it
            del caller
        raise io.UnsupportedOperation(_NO_SEEK)

    def truncate(self, size: int | None = None, /) -> NoReturn:
        raise io.UnsupportedOperation(f"a stream cannot be truncated; {_REMEDY}")

    def fileno(self) -> NoReturn:
        raise io.UnsupportedOperation(f"a stream has no fileno; use an os.pipe(), or {_REMEDY}")

    def _goes_astray(self, offset: int, whence: int) -> bool:
        """Tell whether a library that ignores the refusal of this seek would get wrong bytes."""
        raise NotImplementedError

    def _leave_fast_path(self) -> None:
        """Send the next read or write through all the checks."""
        raise NotImplementedError

    def _take_missed_seek(self) -> BaseException | None:
        """Return an error for a harmful seek whose refusal was swallowed, and forget that seek.

        A library that is still in its `except` block for the refusal has not swallowed it.
        """
        seeker, self._seeker = self._seeker, None
        handled = error_chain(sys.exception()).values()
        if seeker is None or any(each.args and each.args[0] is _NO_SEEK for each in handled):
            return None
        error = io.UnsupportedOperation(_NO_SEEK)
        error.add_note(f"{seeker.co_qualname} tried to seek, and went on though that failed.")
        vars(error)["seeker"] = seeker
        return error
