"""The exceptions of tasks, and the rule for which of many leaves a block."""

from typing import Final


class Cancelled(BaseException):
    """Raised by any wait inside a cancelled scope. Let it pass: the scope absorbs it."""

    def __init__(self, *args: object) -> None:
        raise TypeError("only a cancel scope raises Cancelled; call cancel() on a scope or task")


class TaskCancelled(Exception):
    """The task whose result was asked for had been cancelled."""


class Deadlock(RuntimeError):
    """Every task waits, and nothing is left that could wake one."""


class WouldBlock(Exception):
    """A `*_nowait` call would have had to wait."""


class ChannelClosed(Exception):
    """The channel is closed and, for a receiver, empty."""


# These stop a program rather than report a fault, so they leave bare. The first outranks the rest.
_STOPS: Final = (KeyboardInterrupt, SystemExit, Deadlock, GeneratorExit)
_SIGNALLED: Final = "_stackful_signalled"


def mark_signalled(error: BaseException) -> None:
    """Make what a signal handler has raised a stop, which ranks with control-C."""
    if not isinstance(error, _STOPS):
        vars(error)[_SIGNALLED] = True


def _rank(error: BaseException) -> int | None:
    """Return the error's place among the stops, or None if it is a fault."""
    if _SIGNALLED in vars(error):
        return 0
    return next((at for at, kind in enumerate(_STOPS) if isinstance(error, kind)), None)


def is_failure(error: BaseException) -> bool:
    """Tell an ordinary error from one that must stop everything."""
    return isinstance(error, Exception) and _rank(error) is None


def cancelled() -> Cancelled:
    """Make a `Cancelled`."""
    return Cancelled.__new__(Cancelled)


def without_cancelled(error: BaseException) -> BaseException | None:
    """Return what is left of `error` without any `Cancelled`: itself, if it holds none."""
    if isinstance(error, BaseExceptionGroup):
        found, rest = error.split(Cancelled)
        return error if found is None else rest
    return None if isinstance(error, Cancelled) else error


def combine(errors: list[BaseException], *, unwrap: bool = False) -> BaseException | None:
    """Make the one exception that leaves for `errors`, none of which holds a `Cancelled`."""
    if not errors:
        return None
    real = [error for error in errors if _rank(error) is None]
    stops = [error for at in range(len(_STOPS)) for error in errors if _rank(error) == at]
    if not real and len(stops) < 2:
        return stops[0]
    if stops and not isinstance(stops[0], (SystemExit, GeneratorExit)):
        # A traceback prints the cause, so these can leave bare and still show the real errors.
        real = [stop.__cause__ for stop in stops if stop.__cause__] + real
        if real:
            stops[0].__cause__ = BaseExceptionGroup("errors while the tasks were stopping", real)
        return stops[0]
    if not real:
        return stops[0]
    # An exit prints nothing, so beside real errors it joins their group.
    real += [stop for stop in stops if isinstance(stop, SystemExit)]
    return real[0] if unwrap and len(real) == 1 else BaseExceptionGroup("errors in tasks", real)
