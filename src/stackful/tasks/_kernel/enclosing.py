"""Find, hide or abandon all the cancel scopes that enclose some code."""

from ..._core import Fiber, running
from .cancel import CancelScope, scopes_of
from .runner import GroupLike, Runner, allow_async_waits


def outermost_scope() -> CancelScope | None:
    """Return the outermost cancel scope around the running code."""
    found: CancelScope | None = None
    for link in running().chain():
        found = link.scope or found
    return None if found is None else found._outermost


class HiddenScopes:
    """A block that is outside all the scopes that are open around it."""

    def __enter__(self) -> None:
        self._hidden = [(link, link.scope) for link in running().chain()]
        for link, _ in self._hidden:
            link.scope = None

    def __exit__(self, *exc_info: object) -> None:
        for link, scope in self._hidden:
            link.scope = scope
        root, _ = self._hidden[-1]
        plain: Runner | None = root.runner  # one of its scopes may now be cancelled
        if plain is not None and plain.waiter is not None and (latest := plain.cancellation()):
            plain.waiter.cancel(latest)


def leave_tasks(event: str) -> list[Runner]:
    """Make the running code plain code outside any scope, for good. Return the runners it had."""
    runners = []
    for link in running().chain():
        if link.runner is not None:
            runners.append(link.runner)
        link.runner, link.no_waits = None, allow_async_waits(link.no_waits)
        if (scope := next(scopes_of(link), None)) is not None:
            scope._abandon(None, None, event)
    return runners


def groups_of(fiber: Fiber) -> list[GroupLike]:
    """Return the groups of the nurseries that are open on a fiber."""
    return [group for scope in scopes_of(fiber) if (group := scope._group) is not None]
