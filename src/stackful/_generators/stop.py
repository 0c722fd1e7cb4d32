"""The ending of a coroutine whose body was not written to be suspended."""

from typing import Any

from .._base import NOTHING, end_forked_child, reraise
from .._core import Fiber
from .ledger import Ledger, add_note, must_stop


class Stop(Ledger):
    """How a closed pull answers its producer, and what it makes of the producer's end."""

    advice_for_close = "give pull() an on_close= that makes the producer return"

    def __init__(self, stop: Any = ..., noun: str = "pull") -> None:
        Ledger.__init__(self, noun)
        self._stop = stop
        self.is_forked = False

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise the `stop` value, for an `emit` that is called after the close."""
        stop = self._stop
        if stop is ...:
            raise GeneratorExit
        if isinstance(stop, BaseException):
            raise stop.with_traceback(None)
        if isinstance(stop, type) and issubclass(stop, BaseException):
            raise stop
        return stop

    def on_lost_item(self, fiber: Fiber, error: BaseException, /) -> Any:
        """Raise an error in the producer, and remember it, as the producer may swallow it."""
        if isinstance(error, Exception):
            self.remember(error)
        elif must_stop(fiber.parent, error):  # and not the producer's own cancellation
            self.remember(error)
            self.cut_off(error)
        try:
            reraise(error)
        finally:
            del error  # its traceback owns this frame

    def on_fork(self) -> None:
        self.is_forked = True

    def review(
        self, result: Any, failure: BaseException | None, closing: bool, /
    ) -> tuple[Any, BaseException | None]:
        """Return the result and the error that the consumer should see of the producer's end."""
        if self.is_forked:  # all that lies outside the producer is the parent's
            end_forked_child(failure)
        if closing:
            failure = self._without_stop(failure)
            if self._stop is ...:  # it swallowed a hard stop, so its result is not whole
                result = NOTHING
        if failure is not None:
            self.explain(failure)
            if not isinstance(failure, (Exception, SystemExit, GeneratorExit)):
                self.cut_off(failure)
        return result, failure

    def take_loss(self) -> BaseException | None:
        loss = super().take_loss()
        if loss is not None:
            add_note(loss, f"The producer went on after this, so the {self.noun} lacks an item.")
        return loss

    def _without_stop(self, error: BaseException | None) -> BaseException | None:
        """Return the error that ended a closing producer, or None if it is just the stop signal."""
        stop = self._stop
        if isinstance(stop, BaseException):
            stop.with_traceback(None)  # it would keep the producer's frames
        absorbed = stop if isinstance(stop, type) and issubclass(stop, BaseException) else ()
        if error is None or error is stop or isinstance(error, (GeneratorExit, absorbed)):
            return None
        add_note(error, f"This was raised while the {self.noun} was closing.")
        return error
