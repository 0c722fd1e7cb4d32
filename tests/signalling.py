"""Sending signals to this process on any system. It is light, so that scripts can import it."""

import _thread
import os
import signal
import sys
import threading
import time

WINDOWS = sys.platform == "win32"
MACOS = sys.platform == "darwin"
if WINDOWS:  # it has few signals, so these stand in
    import ctypes

    SIGUSR1, SIGUSR2, SIGALRM = signal.SIGBREAK, signal.SIGTERM, signal.SIGINT
    # Unlike `raise_signal`, this keeps the GIL. Otherwise the main thread could hear the signal and
    # close its loop before the sender has written to that loop's socket, which Python reports.
    _raise = ctypes.PyDLL("ucrtbase")["raise"]
else:
    SIGUSR1, SIGUSR2, SIGALRM = signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def send(number):
    """Signal the process. Windows runs the native handler on the calling thread."""
    _raise(number) if WINDOWS else os.kill(os.getpid(), number)


def send_to_main(number):
    """Signal the main thread, on a system that can aim at one."""
    send(number) if WINDOWS else signal.pthread_kill(threading.main_thread().ident, number)


def send_soon(number, delay=0.02):
    """Signal the main thread from another, after `delay`."""
    # Not a Timer, whose start() waits, and is not safe against what the handler raises.
    _thread.start_new_thread(lambda: time.sleep(delay) or send_to_main(number), ())


def alarm(delay):
    """Have SIGALRM come after `delay`: from an interval timer, if there are such."""
    send_soon(SIGALRM, delay) if WINDOWS else signal.setitimer(signal.ITIMER_REAL, delay)
