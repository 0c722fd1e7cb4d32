"""Keep suspended runs of native code that is not re-entrant in the order that it needs.

Such a library keeps its own stack of the calls that are in progress, so the newest must end
first. A *run* is one such call. Only the C twin can see that a coroutine is suspended inside one.
"""

import mmap
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import Final, NamedTuple

from .c import JIT, speedups
from .fiber import SUSPENDED, Fiber
from .stack import safe_to_switch


class Library(NamedTuple):
    """Native code that is known to break when two of its runs take turns."""

    name: str
    modules: str  # it may be loaded once any of these has been imported
    path: str  # a pattern for its shared objects
    remedy: str = "pass thread=True"
    wait_remedy: str = "hold a tasks.Lock around each call of it"  # where tasks wait inside it
    mark: bytes = b""  # bytes that such a file must also contain
    nests: bool = True  # an older run can go on once a newer one has ended
    suspends: bool = True  # or else even one suspended run can crash, as it points into its stack
    under_itself: bool = True  # a run may be suspended by, or go on under, a callback of its own


_IN_THE_BODY: Final = "pass thread=True, and make the library's objects inside the body"
_SEND: Final = "have the callback start a task, or send_nowait to a Channel"
_ON_A_THREAD: Final = "call it with tasks.to_thread(), and have its callbacks use from_thread()"
_OWN_YIELD: Final = (
    "have each Lua script wait by Lua's own coroutine.yield, and step it through lupa's "
    "fn.coroutine()"
)
_QTS: Final = "PySide2 PySide6 PyQt5 PyQt6"
_LUAS: Final = "lua51", "lua52", "lua53", "lua54", "lua55", "luajit20", "luajit21"

LIBRARIES: Final = (
    Library("pybind11", "", "", mark=b"__pybind11_internals_v"),
    # h5py holds one lock for the whole process, so threads would only turn the crash into a hang.
    Library("HDF5", "h5py tables netCDF4", r"/libhdf5[^/]*$", "read one run into a list first"),
    Library("SciPy's MINPACK", "scipy", r"/scipy/optimize/_minpack\.[^/]*$"),
    Library("SciPy's QUADPACK", "scipy", r"/scipy/integrate/_quadpack\.[^/]*$"),
    Library(
        "SciPy's ODEPACK", "scipy", r"/scipy/integrate/_(odepack|lsoda|vode|dop)\.", nests=False
    ),
    Library(
        "wasmtime", "wasmtime", r"/_?libwasmtime[^/]*$", wait_remedy=_ON_A_THREAD, suspends=False
    ),
    Library("Tcl", "_tkinter", r"/libtcl[^/]*$", _IN_THE_BODY, _SEND, suspends=False),
    Library("Qt", _QTS, r"/libQt\dCore[^/]*$", _IN_THE_BODY, _SEND, suspends=False),
    # Each call from Python goes on top of the runtime's one Lua stack, which a lock keeps to one
    # thread. Nothing here tells two runtimes of the same Lua apart.
    *(
        Library("lupa", "lupa", rf"/lupa/{lua}\.", _OWN_YIELD, _OWN_YIELD, under_itself=False)
        for lua in _LUAS
    ),
)
_NOT_UNDER_ITSELF: Final = sum(1 << i for i, each in enumerate(LIBRARIES) if not each.under_itself)
_NEVER_SUSPENDED: Final = sum(1 << i for i, each in enumerate(LIBRARIES) if not each.suspends)

# Plain code answers this with its libraries, if it is woken by a bare switch that carries it.
WHICH_LIBRARIES: Final = object()

# An extra bit of `Fiber.libraries`. The C twin's own search never sets it, so the twin sees a
# change and leaves each suspension of the fiber to Python, which may refuse it.
_ASK_ALWAYS: Final = 1 << len(LIBRARIES)


class Run(NamedTuple):
    """A fiber that was inside a library when it last left its stack."""

    fiber: Fiber
    library: int  # a place in LIBRARIES, and a bit of `Fiber.libraries`
    outer: tuple[Fiber, ...]  # the fibers that it began under, which may go on while it is open
    spoilt: bool = False  # a newer run has begun, and the library does not nest


def libraries_here() -> int:
    """Return a bit for each library that the running fiber is inside."""
    return speedups.libraries_under(_any_loaded, _classify) if speedups else 0


def note_libraries(me: Fiber) -> None:
    """Record which libraries the running fiber is inside, before it switches away."""
    found = libraries_here()
    if found & (_NOT_UNDER_ITSELF | _NEVER_SUSPENDED) and me.parent is not None:
        found |= _ASK_ALWAYS
    if found != me.libraries:
        set_libraries(me, found)


def set_libraries(fiber: Fiber, found: int) -> None:
    """Begin and end the fiber's runs."""
    runs, new = fiber.thread.native_runs, found & ~fiber.libraries
    begun = [Run(fiber, i, tuple(fiber.chain())) for i in range(len(LIBRARIES)) if new >> i & 1]
    kept = [run for run in runs if run.fiber is not fiber or found >> run.library & 1]
    spoils = {run.library for run in begun if not LIBRARIES[run.library].nests}
    runs[:] = [run._replace(spoilt=True) if run.library in spoils else run for run in kept] + begun
    fiber.libraries = found


def libraries_under_plain_code() -> int:
    """Like `libraries_here`, for plain code. That is slow, so it is asked only at need."""
    found: int = speedups.libraries_under_plain_code(_classify)
    return found


def _shared_with_resumers(libraries: int, me: Fiber, resumer: Fiber) -> Library | None:
    """Return one of `libraries` that must not run under itself, and that `resumer`'s chain is in.

    `resumer` is the running `me`, or is on its chain.
    """
    libraries &= _NOT_UNDER_ITSELF
    if not libraries:
        return None
    *resumers, root = resumer.chain()
    if root is me:
        found = libraries_under_plain_code()
    else:  # only the root can look at its own stack, and each link passes the answer inwards
        found = safe_to_switch(root.child.resumer_stack.switch)(WHICH_LIBRARIES)
    for link in resumers:
        found |= link.libraries
    return _one_of(found & libraries)


def _one_of(libraries: int) -> Library | None:
    return LIBRARIES[libraries.bit_length() - 1] if libraries else None


def why_stack_must_stay(me: Fiber, target: Fiber, waiting: bool) -> str | None:
    """Say why the libraries on the links from the running `me` to `target` forbid a suspension."""
    held = 0
    for link in me.chain():
        held |= link.libraries
        if link is target:
            break
    if link is not target or target.parent is None:
        return None
    if library := _one_of(held & _NEVER_SUSPENDED):
        return (
            f"this is a callback of {library.name}, which points into the stack, and can crash if "
            f"that is suspended; {library.wait_remedy if waiting else library.remedy}"
        )
    if library := _shared_with_resumers(held, me, target.parent):
        return (
            f"it is inside {library.name}, and so is the code that has resumed it, which would go "
            f"on over the same stack; {library.remedy}"
        )
    return None


def why_out_of_turn(fiber: Fiber, me: Fiber, resumer: Fiber) -> str | None:
    """Say why a suspended fiber cannot go on under `resumer` until a newer run has ended."""
    if fiber.scheduled:  # never refuse a scheduler: `why_runs_clash` has prevented any clash
        return None
    for older, newer, library in _pairs(fiber.thread.native_runs):
        if older.fiber.root() is fiber and _is_independent(older, newer):
            return (
                f"it is suspended inside {library.name}, which is not re-entrant, and "
                f"{newer.fiber!r} has entered that since; finish or close the newer one first, "
                f"or {library.remedy}"
            )
    held = sum({1 << run.library for run in fiber.thread.native_runs if run.fiber.root() is fiber})
    if shared := _shared_with_resumers(held, me, resumer):
        return (
            f"it is suspended inside {shared.name}, and this is a callback of a newer call of "
            f"that; resume it from Python, or {shared.remedy}"
        )
    return None


def why_spoilt(fiber: Fiber) -> str | None:
    """Say why a suspended fiber may only be unwound, or return None if it can go on."""
    for run in fiber.thread.native_runs:
        if run.spoilt and run.fiber.root() is fiber and not fiber.scheduled:
            library = LIBRARIES[run.library]
            return (
                f"another run of {library.name} has spoilt the one that it is suspended in; "
                f"close it and start again, finishing each run before the next, or {library.remedy}"
            )
    return None


def why_runs_clash(target: Fiber, waiting: bool) -> str | None:
    """Say why suspending `target` would let a run go on that must not, or return None."""
    for older, newer, library in _pairs(target.thread.native_runs):
        job = older.fiber.root()
        if waiting and job.scheduled and job.state == SUSPENDED and _is_independent(older, newer):
            return (
                f"the task {job.name} waits inside {library.name}, which is not re-entrant, and "
                f"a newer call of that is still open; {library.wait_remedy}, "
                "or wait outside its callbacks"
            )
        if not library.nests and target in newer.fiber.chain():
            return (
                f"{older.fiber!r} is inside {library.name} too, which has room for one run at a "
                f"time, so that one is now spoilt; finish each before the next, or {library.remedy}"
            )
    return None


def _pairs(runs: list[Run]) -> Iterator[tuple[Run, Run, Library]]:
    """Yield each older and newer run of the same library, with that library."""
    for older, newer in combinations(runs, 2):
        if older.library == newer.library:
            yield older, newer, LIBRARIES[older.library]


def _is_independent(older: Run, newer: Run) -> bool:
    """Tell whether `older` could end without `newer` ending first."""
    return older.fiber not in newer.outer and older.fiber.root() is not newer.fiber.root()


def _any_loaded() -> bool:
    """Tell whether the guard must begin to look. Once it has, this is not called again."""
    names = (name for library in LIBRARIES for name in library.modules.split())
    metaclasses = (metaclass.__name__ for metaclass in type.__subclasses__(type))
    loaded = any(name in sys.modules for name in names) or "pybind11_type" in metaclasses
    if loaded and JIT:
        # New code, as this function may itself have been compiled by now.
        eval("measure(classify)", {"measure": speedups.measure_interpreter, "classify": _classify})
    return loaded


@cache
def _classify(path: bytes) -> int:
    """Return the bits of the libraries that a shared object belongs to."""
    return sum(
        1 << place
        for place, library in enumerate(LIBRARIES)
        if re.search(library.path, os.fsdecode(path))
        and (not library.mark or contains(path, library.mark))
    )


def contains(path: str | bytes, mark: bytes) -> bool:
    """Tell whether a file contains these bytes."""
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(mark) >= 0
    except (OSError, ValueError):
        return False
