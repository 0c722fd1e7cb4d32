/* The way in to CPython's private layout, which only this file and its parts know.

   They are compiled only for the versions that were tested. On any other, and with
   -DSTACKFUL_NO_LAYOUT, cpython_unknown.c takes their place. */

#include "switch.h"

#if !defined(STACKFUL_NO_LAYOUT) && !defined(PYPY_VERSION) && !defined(Py_STACKREF_DEBUG) && \
    PY_VERSION_HEX >= 0x030B0100 && PY_VERSION_HEX < 0x03100000

#define SINCE(minor) (PY_MINOR_VERSION >= minor)

#define Py_BUILD_CORE
#undef _PyGC_FINALIZED
#include <internal/pycore_frame.h>
#include <internal/pycore_gc.h>
#if SINCE(14)
#include <internal/pycore_interpframe.h>
#endif

typedef _PyInterpreterFrame Frame;

#if SINCE(13)
#define CURRENT_FRAME(tstate) (tstate)->current_frame
#else
#define CURRENT_FRAME(tstate) (tstate)->cframe->current_frame
#endif
#if SINCE(12)
#define RECURSION(tstate, field) (tstate)->py_recursion_##field
#else
#define RECURSION(tstate, field) (tstate)->recursion_##field
#endif

#define SEES_STACKS 1

static PyObject *
stackful_new_pair(PyObject *kind, PyObject *first, PyObject *second)
{
    PyObject *pair = ((PyTypeObject *)kind)->tp_alloc((PyTypeObject *)kind, 2);
    if (pair) {
        PyTuple_SET_ITEM(pair, 0, Py_NewRef(first));
        PyTuple_SET_ITEM(pair, 1, Py_NewRef(second));
#if SINCE(14)
        ((PyTupleObject *)pair)->ob_hash = -1; /* not yet worked out */
#endif
    }
    return pair;
}

#include "cpython_state.c"
#include "cpython_frames.c"
#include "cpython_cycles.c"

#else
#include "cpython_unknown.c"
#endif
