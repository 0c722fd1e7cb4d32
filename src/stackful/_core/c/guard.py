"""Keep suspended runs of native code that is not re-entrant in the order that it needs.

Such a library keeps its own stack of the calls that are in progress, so the newest must end
first. Only the C twin can see that a coroutine is suspended inside one.
"""

from __future__ import annotations

import mmap
import re
import sys
from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Final, NamedTuple

from ..record import SUSPENDED
from . import speedups

if TYPE_CHECKING:
    from ..fiber import Fiber


class Library(NamedTuple):
    """Native code that is known to break when two of its runs take turns."""

    name: str
    modules: str  # any of these being imported tells that it may be loaded
    path: str  # a pattern for its shared objects
    remedy: str = "pass thread=True"
    mark: bytes = b""  # what those must also contain
    nests: bool = True  # an older run can go on once a newer one has ended


LIBRARIES: Final = (
    Library("pybind11", "", "", mark=b"__pybind11_internals_v"),
    # h5py holds one lock for the whole process, so threads would only turn the crash into a hang.
    Library("HDF5", "h5py tables netCDF4", r"/libhdf5[^/]*$", "read one run into a list first"),
    Library("SciPy's MINPACK", "scipy", r"/scipy/optimize/_minpack\.[^/]*$"),
    Library("SciPy's QUADPACK", "scipy", r"/scipy/integrate/_quadpack\.[^/]*$"),
    Library(
        "SciPy's ODEPACK", "scipy", r"/scipy/integrate/_(odepack|lsoda|vode|dop)\.", nests=False
    ),
    Library("Tcl", "_tkinter", r"/libtcl[^/]*$", "have the callback send_nowait to a Channel"),
)


class Run(NamedTuple):
    """A fiber that was inside a library when it last left its stack."""

    fiber: Fiber
    library: int  # a place in LIBRARIES, and a bit of `Fiber.libraries`
    outer: tuple[Fiber, ...]  # the fibers that it began under, which may go on while it is open
    spoilt: bool = False  # a newer run has begun, and the library does not nest


def note_libraries(me: Fiber) -> None:
    """Look at the C stack of the running fiber, which is about to leave it."""
    if speedups and (found := speedups.libraries_under(_any_loaded, _classify)) != me.libraries:
        set_libraries(me, found)


def set_libraries(fiber: Fiber, found: int) -> None:
    """Begin and end the fiber's runs, and queue again the drops that waited for one to end."""
    runs, new = fiber.thread.native_runs, found & ~fiber.libraries
    begun = [Run(fiber, i, tuple(fiber.chain())) for i in range(len(LIBRARIES)) if new >> i & 1]
    kept = [run for run in runs if run.fiber is not fiber or found >> run.library & 1]
    spoils = {run.library for run in begun if not LIBRARIES[run.library].nests}
    runs[:] = [run._replace(spoilt=True) if run.library in spoils else run for run in kept] + begun
    if fiber.libraries & ~found:
        fiber.thread.drops += [root for run in runs if (root := run.fiber.root()).dropped]
    fiber.libraries = found


def out_of_turn(fiber: Fiber) -> str | None:
    """Say why a suspended fiber must wait for a newer run, or return None if it need not."""
    if fiber.is_task:  # a scheduler cannot be refused, so `clash` has kept a task's turn free
        return None
    for older, newer, library in _pairs(fiber.thread.native_runs):
        if older.fiber.root() is fiber and _is_apart(older, newer):
            return (
                f"it is suspended inside {library.name}, which is not re-entrant, and "
                f"{newer.fiber!r} has entered that since; finish or close the newer one first, "
                f"or {library.remedy}"
            )
    return None


def spoilt(fiber: Fiber) -> str | None:
    """Say why a suspended fiber may only be unwound, or return None if it can go on."""
    for run in fiber.thread.native_runs:
        if run.spoilt and run.fiber.root() is fiber and not fiber.is_task:
            library = LIBRARIES[run.library]
            return (
                f"another run of {library.name} has spoilt the one that it is suspended in; "
                f"close it and start again, finishing each run before the next, or {library.remedy}"
            )
    return None


def clash(target: Fiber, waiting: bool) -> str | None:
    """Say why suspending `target` would let a run go on that must not, or return None."""
    for older, newer, library in _pairs(target.thread.native_runs):
        task = older.fiber.root()
        if waiting and task.is_task and task.state == SUSPENDED and _is_apart(older, newer):
            return (
                f"the task {task.name} waits inside {library.name}, which is not re-entrant, and "
                "a newer call of that is still open; hold a tasks.Lock around each call of it, "
                "or wait outside its callbacks"
            )
        if not library.nests and target in newer.fiber.chain():
            return (
                f"{older.fiber!r} is inside {library.name} too, which has room for one run at a "
                f"time, so that one is now spoilt; finish each before the next, or {library.remedy}"
            )
    return None


def _pairs(runs: list[Run]) -> Iterator[tuple[Run, Run, Library]]:
    for older, newer in combinations(runs, 2):
        if older.library == newer.library:
            yield older, newer, LIBRARIES[older.library]


def _is_apart(older: Run, newer: Run) -> bool:
    """Tell whether `older` could end without `newer` ending first."""
    return older.fiber not in newer.outer and older.fiber.root() is not newer.fiber.root()


def _any_loaded() -> bool:
    if any(name in sys.modules for library in LIBRARIES for name in library.modules.split()):
        return True
    return any(metaclass.__name__ == "pybind11_type" for metaclass in type.__subclasses__(type))


def _classify(path: str) -> int:
    """Return the bits of the libraries that a shared object belongs to."""
    return sum(
        1 << place
        for place, library in enumerate(LIBRARIES)
        if re.search(library.path, path) and (not library.mark or _contains(path, library.mark))
    )


def _contains(path: str, mark: bytes) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(mark) >= 0
    except (OSError, ValueError):
        return False
