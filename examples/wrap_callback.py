"""Make a callback API look like a blocking call that can be cancelled."""

import threading

from stackful import tasks


def look_up_later(key, seconds, callback):
    """Someone else's API: it calls back on a thread, and returns something to cancel."""
    timer = threading.Timer(seconds, callback, [key.upper()])
    timer.start()
    return timer


def look_up(key, seconds):
    def begin(cont):
        cont.on_cancel(look_up_later(key, seconds, cont.resume).cancel)

    return tasks.suspend(begin)


with tasks.move_on_after(2) as scope:
    print(look_up("quick", 0.01))
    print(look_up("slow", 600))
print("timed out:", scope.cancelled_caught)
