"""The exceptions of tasks, and the rule for which of many leaves a block."""

from typing import Final

from ..._base import set_cause


class Cancelled(BaseException):
    """Raised by any wait inside a cancelled scope. Let it pass: the scope absorbs it."""

    def __init__(self, *args: object) -> None:
        raise TypeError("only a cancel scope raises Cancelled; call cancel() on a scope or task")


class TaskCancelled(Exception):
    """The task whose result was asked for had been cancelled."""


class Deadlock(RuntimeError):
    """Every task waits, and nothing is left that could wake one."""


# A *stop* ends a program rather than reports a fault, so it is raised bare: not in a group.
# Earlier ones outrank later ones.
_STOPS: Final = (KeyboardInterrupt, SystemExit, Deadlock, GeneratorExit)
_SIGNALLED: Final = "_stackful_signalled"
# Marks a group that holds no `Cancelled`, so that each nursery around it need not search it again.
_NO_CANCELLED: Final = "_stackful_no_cancelled"


def mark_signalled(error: BaseException) -> None:
    """Have an error that a signal handler raised stop the tasks, as control-C does."""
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
    if not isinstance(error, BaseExceptionGroup):
        return None if isinstance(error, Cancelled) else error
    groups = [error]
    for group in groups:  # each group that holds another comes before it
        if _NO_CANCELLED not in vars(group):
            groups += [each for each in group.exceptions if isinstance(each, BaseExceptionGroup)]
    for group in reversed(groups):
        if _NO_CANCELLED not in vars(group) and all(map(_is_free_of_cancelled, group.exceptions)):
            vars(group)[_NO_CANCELLED] = True
    return error if _is_free_of_cancelled(error) else error.split(_is_free_of_cancelled)[0]


def _is_free_of_cancelled(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return _NO_CANCELLED in vars(error)
    return not isinstance(error, Cancelled)


def combine(errors: list[BaseException], *, unwrap: bool = False) -> BaseException | None:
    """Return the one exception to raise for `errors`, none of which may hold a `Cancelled`.

    With `unwrap`, a lone error is not put in a group.
    """
    if not errors:
        return None
    real = [error for error in errors if _rank(error) is None]
    stops = [error for at in range(len(_STOPS)) for error in errors if _rank(error) == at]
    if len(errors) > 1 and stops and not isinstance(stops[0], (SystemExit, GeneratorExit)):
        # A traceback prints the cause, so these can leave bare and still show the real errors.
        real = [stop.__cause__ for stop in stops if stop.__cause__ is not None] + real
        if real:
            set_cause(stops[0], BaseExceptionGroup("errors while the tasks were stopping", real))
        return stops[0]
    if not real:
        return stops[0]
    # An exit prints nothing, so beside real errors it joins their group.
    real += [stop for stop in stops if isinstance(stop, SystemExit)]
    return real[0] if unwrap and len(real) == 1 else BaseExceptionGroup("errors in tasks", real)
