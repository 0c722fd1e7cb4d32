"""What keeps an adapter that has lost an item from ending cleanly.

An *adapter* turns someone else's pushing into our user's pulling: `pull`, `chunks`, `pipe`,
`Feeder`, `tasks.produce` and `aio.iterate`. The code between our callback and the consumer may
swallow any error, so each adapter keeps a ledger of those that cost data.
"""

import sys
from contextlib import suppress
from typing import Final

from .._base import CoroutineError, error_chain, put_at_root
from .._core import Fiber, frames_of, running

_MOST: Final = 10  # losses that are kept: the first few, and the latest


class Ledger:
    """The errors that cost one adapter's consumer data. Any thread may add to it."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self._losses: list[BaseException] = []
        self._is_settled = False  # the consumer has heard of the end
        self._cut_by: str | None = None

    def remember(self, error: BaseException | None) -> None:
        """Take note of an error that cost data, unless it is None."""
        if error is not None and not self._is_settled:
            self._losses[_MOST - 1 :] = [error]

    def forget(self, error: BaseException) -> None:
        """Strike out an error, now that a second try has made up for it."""
        for at, loss in enumerate(self._losses):
            if loss is error:
                del self._losses[at]
                return

    def first_loss(self) -> BaseException | None:
        """Return the first error that cost data, seen or not."""
        return self._losses[0] if self._losses else None

    def explain(self, failure: BaseException) -> None:
        """Make the first loss the cause of `failure`, which the consumer gets in its place."""
        if self._losses and isinstance(failure, Exception):
            put_at_root(failure, self._losses[0])
            self._losses.clear()

    def take_loss(self) -> BaseException | None:
        """At the end, on the consumer's side: return the first loss that it has yet to see."""
        self._is_settled = True
        if not self._losses:
            return None
        losses, self._losses = self._losses, []
        loss = next((each for each in losses if _is_due(each) and not _is_seen(each)), None)
        if isinstance(loss, StopIteration):  # which would pass for a clean end
            disguised = RuntimeError(f"StopIteration cost the {self.noun} an item")
            disguised.__cause__ = loss
            return disguised
        return loss

    def cut_off(self, error: BaseException) -> None:
        """Take note that `error` has cut the data short, though the consumer may not know that.

        To the consumer, a time-out or control-C has only ended one call.
        """
        self._cut_by = self._cut_by or type(error).__name__

    def check_whole(self, kind: type[Exception] = CoroutineError) -> None:
        """Raise in place of a clean end, if the data has been cut off."""
        if self._cut_by is not None:
            raise kind(
                f"the {self.noun} was cut off by {self._cut_by}, so its items are not all there; "
                "make a new one"
            )


def _is_seen(error: BaseException) -> bool:
    """Tell whether the running code knows of `error`.

    It does if it is handling that, or an error that shows it; or if `error` reached this function
    or one of its callers.
    """
    if _shows(sys.exception(), error):
        return True
    import traceback

    reached = {frame for frame, _ in traceback.walk_tb(error.__traceback__)}
    seeker = getattr(error, "seeker", None)  # a missed seek has this in place of a traceback
    frames = (frame for link in running().chain() for frame in frames_of(link))
    return any(frame in reached or frame.f_code is seeker for frame in frames)


def _shows(outer: BaseException | None, error: BaseException) -> bool:
    """Tell whether a traceback of `outer` shows `error`."""
    chain = error_chain(outer)
    groups = [each for each in chain.values() if isinstance(each, BaseExceptionGroup)]
    return id(error) in chain or any(g.subgroup(lambda each: each is error) for g in groups)


def _is_due(error: BaseException) -> bool:
    """Tell whether it still makes sense to raise `error` here."""
    return isinstance(error, Exception) or must_stop(running(), error)


def must_stop(fiber: Fiber | None, error: BaseException) -> bool:
    """Tell whether `error` is an exit, or a cancellation that applies to the code of `fiber`."""
    if isinstance(error, (KeyboardInterrupt, SystemExit)):
        return True
    runners = [link.runner for link in fiber.chain() if link.runner] if fiber else []
    return bool(runners and runners[0].is_stopped_by(error, fiber))


def add_note(error: BaseException, note: str) -> None:
    """Add a note to an error, once, if its class allows that."""
    with suppress(AttributeError, TypeError):  # its class may be frozen
        if note not in getattr(error, "__notes__", ()):
            error.add_note(note)
