"""How our cancellations reach an awaitable, and what asyncio's own time-outs are told of them."""

from typing import NamedTuple

from .proxy import Proxy


class _Counted(NamedTuple):
    """A cancellation of ours that has been added to a proxy's `cancelling()`."""

    epoch: int
    heard_before: int  # what `Cancels.heard` goes back to if it is taken back


class Cancels:
    """What has been passed on to one awaitable. Most are never cancelled, and need none."""

    def __init__(self, others: int) -> None:
        self.others = others  # how many cancellations by asyncio had been raised before it began
        self.heard = 0  # the latest epoch whose cancellations it has been given
        self.interrupted = False  # it has been cancelled for control-C or the like
        self.in_flight = False  # it has been cancelled during its present wait
        self._counted: list[_Counted] = []
        self._proxy: Proxy | None = None  # the one that counts them, while there are any

    def count(self, proxy: Proxy, epoch: int) -> None:
        """Tell asyncio's time-outs that the `CancelledError` on its way is not theirs.

        That error stands for our cancellations up to `epoch`.
        """
        if self._proxy is None:
            self._proxy = proxy
        self._proxy.count_cancel(self.take_back)
        self._counted.append(_Counted(epoch, self.heard))
        self.heard = epoch

    def take_back(self, since: int) -> bool:
        """Undo each `count` from epoch `since` on.

        Return True if there were any, and asyncio has not cancelled the task as well.
        """
        proxy, counted = self._proxy, self._counted
        assert proxy is not None
        any_taken = False
        while counted and counted[-1].epoch >= since:
            self.heard = counted.pop().heard_before
            proxy.uncancel()
            any_taken = True
        if not counted:
            self._proxy = proxy.take_back = None
        return any_taken and proxy.cancelling() <= self.others + len(counted)

    def take_all_back(self) -> bool:
        """Undo every `count`, as the awaitable ends. Return whether there were any."""
        if self._proxy is None:
            return False
        self.take_back(0)
        return True
