"""The public names of `stackful.tasks`."""

import pytest

from tests.support import public_names

PUBLIC = {
    "stackful.tasks": "async_for async_with signals "
    "CLOSED CancelScope Cancelled Channel ChannelClosed Continuation Deadlock"
    " Event Host Lock Nursery Scheduler Semaphore Task TaskCancelled "
    "ThreadHost TkHost WouldBlock after await_ checkpoint current_task "
    "current_time fail_after fail_at gather move_on_after move_on_at "
    "next_step nursery produce race run select sleep supervisor suspend tick "
    "to_thread from_thread RLock",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_no_more(module):
    assert public_names(module) == sorted(PUBLIC[module].split())
