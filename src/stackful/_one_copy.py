"""Keep a process to one copy of the core, whatever happens to `sys.modules`.

The core keeps its state on the threads' greenlets and in C, where two copies would meet. So a
second import of the package adopts the core of the first, and a sub-interpreter is refused.
"""

import _thread
import os
import sys
from importlib import import_module
from types import ModuleType

_PACKAGE = __name__.rpartition(".")[0]
_FOLDER = os.path.dirname(os.path.realpath(__file__))
_SHARED = f"{_PACKAGE}._base", f"{_PACKAGE}._core"


def _in_main_interpreter() -> bool:
    if hasattr(_thread, "_is_main_interpreter"):
        return bool(_thread._is_main_interpreter())
    try:
        interpreters = import_module("_xxsubinterpreters")
        return bool(interpreters.get_current() == interpreters.get_main())
    except (ImportError, AttributeError):
        return True


if not _in_main_interpreter():
    raise ImportError(
        "stackful cannot be imported in a sub-interpreter, as greenlet's state belongs to the "
        "process; import it in the main interpreter, or in another process"
    )

# The first import leaves its package's name, its folder and the shared modules on `sys`.
_first: tuple[str, str, dict[str, ModuleType]] | None = getattr(sys, "_stackful_core", None)
if _first is None:
    from . import _core  # noqa: F401

    _modules = {name: each for name, each in sys.modules.copy().items() if name.startswith(_SHARED)}
    vars(sys)["_stackful_core"] = _PACKAGE, _FOLDER, _modules
elif _first[:2] != (_PACKAGE, _FOLDER):
    raise ImportError(
        f"another copy of stackful, in {_first[1]}, has been imported, and two cannot share "
        "a process; import only one of them"
    )
else:
    sys.modules.update(_first[2])
    for _name in _SHARED:
        setattr(sys.modules[_PACKAGE], _name.rpartition(".")[2], _first[2][_name])
