"""Tell the user's frames from the library's, for tracebacks and warnings."""

import os
import sys
from types import FrameType, TracebackType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_users(frame: FrameType) -> bool:
    """Tell whether a frame runs code from outside this package."""
    return not frame.f_code.co_filename.startswith(_PACKAGE)


def users_stacklevel() -> int:
    """Return the `stacklevel` with which the caller's warning names the user's nearest line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and not is_users(frame):
        frame, level = frame.f_back, level + 1
    return level


def user_traceback(error: BaseException) -> TracebackType | None:
    """Return the error's traceback from its first frame that is not ours."""
    traceback = error.__traceback__
    while traceback and not is_users(traceback.tb_frame):
        traceback = traceback.tb_next
    return traceback
