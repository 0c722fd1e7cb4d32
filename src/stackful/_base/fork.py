"""What keeps a forked child from running code that belongs to its parent."""

import os
import sys
from contextlib import suppress
from typing import Final, NoReturn

FORKED: Final = (
    "this is a forked child, and the consumer is in the parent process; send the data there, "
    "as through a multiprocessing.Queue or a worker's result, and pass it on from there"
)


def end_forked_child(error: BaseException | None) -> NoReturn:
    """End the process, with the status and the traceback that `error` would give a program."""
    status = 0
    try:
        if isinstance(error, SystemExit) and isinstance(error.code or 0, int):
            status = int(error.code or 0)
        elif error is not None:
            status = 1
            sys.__excepthook__(type(error), error, error.__traceback__)
        for stream in sys.stdout, sys.stderr:
            with suppress(Exception):  # it is closed, or None
                stream.flush()
    finally:
        os._exit(status)
