/* The way in to CPython's private layout, which only this file and its parts know.

   Unless SEES_STACKS, cpython_unknown.c takes their place. That file is also the list of all that
   the rest of the twin may call. */

#if SEES_STACKS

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

/* Whether the running CPython lays things out as its headers did at the build. A patch release may
   move private fields, so compare some with what the public calls say. */
static int
stackful_knows_cpython(void)
{
    PyThreadState *tstate = PyThreadState_Get();
    PyFrameObject *object = PyEval_GetFrame();
    size_t size = offsetof(PyFrameObject, _f_frame_data) + offsetof(Frame, localsplus);
    if (!object || (size_t)PyFrame_Type.tp_basicsize != size ||
        RECURSION(tstate, limit) != Py_GetRecursionLimit() ||
        object->f_frame != CURRENT_FRAME(tstate) || object->f_frame->frame_obj != object ||
        object->f_frame->f_globals != PyEval_GetGlobals())
        return 0;
    _PyErr_StackItem *item = tstate->exc_info;
    while (item && item != &tstate->exc_state)
        item = item->previous_item;
    return item != NULL;
}

#include "cpython_state.c"
#include "cpython_frames.c"
#include "cpython_cycles.c"

#else
#include "cpython_unknown.c"
#endif
