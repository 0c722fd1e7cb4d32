/* The module of the C twin, and what Python tells it at import.

   The parts are compiled as one unit, so that a switch takes few C frames: greenlet copies those
   at every switch, and keeps them for every suspended stack. */

/* Each part uses only those before it, and the few declarations at the end of speedups.h. */
#include "speedups.h"
#include "switch.h"
#include "cpython.c"
#include "thread_stack.c"
#include "guard.c"
#include "headroom.c"
#include "record.c"
#include "stack.c"
#include "pool.c"
#include "yields.c"
#include "emit.c"
#include "handle.c"
#include "faces.c"

static int
find_slot(PyObject *table, const char *name, Py_ssize_t *offset)
{
    PyObject *slot = PyObject_GetAttrString(table, name);
    int found = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
    if (found)
        *offset = ((PyMemberDescrObject *)slot)->d_member->offset;
    else if (slot)
        PyErr_Format(PyExc_TypeError, "%R is not a slot", slot);
    Py_XDECREF(slot);
    return found;
}

/* Fill in `py` from `Table`, in twins/table.py. These references are kept for the life of the process. */
static PyObject *
speedups_configure(PyObject *module, PyObject *table)
{
#define TAKE(name) && (py.name = PyObject_GetAttrString(table, #name))
#define FIND(name) && find_slot(table, #name, &py.name)
    if (!(1 OBJECTS(TAKE) SLOTS(FIND)))
        return NULL;
#ifdef Py_GIL_DISABLED
    /* Every switch would otherwise write to their reference counts, and hold up other threads. */
    PyObject *shared[] = {py.NOTHING, py.NO_HOOKS, py.WATCH, py.RETURNED_NONE};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(shared); i++)
        Py_SET_REFCNT(shared[i], (Py_ssize_t)UINT32_MAX + 1); /* which makes it immortal */
#endif
    py.max_depth = PyLong_AsLong(py.MAX_DEPTH);
    py.max_idle = PyLong_AsLong(py.MAX_IDLE);
    py.max_idle_after_scheduled = PyLong_AsLong(py.MAX_IDLE_AFTER_SCHEDULED);
    py.levels_per_stack = PyLong_AsLong(py.LEVELS_PER_STACK);
    ((PyTypeObject *)py.Emit)->tp_flags |= Py_TPFLAGS_HAVE_VECTORCALL; /* not inherited on 3.11 */
    defaults = (Record *)PyType_GenericAlloc(&stackful_record_type, 0);
    if (defaults == NULL || stackful_meet_cpython() < 0)
        return NULL;
    return PyObject_CallFunction(py.init_record, "OO()s", defaults, Py_None, "");
}

static PyMethodDef speedups_methods[] = {
    {"configure", speedups_configure, METH_O},
    /* For twins/, which puts each in the place of the Python function of the same name. */
    FAST("yield_", speedups_yield,
         "yield_($module, /, value=None)\n--\n\n"
         "Suspend the innermost coroutine, from any depth of calls.\n\n"
         "Its resumer gets `value`. The call returns what the next resume sends, or raises\n"
         "what is thrown in."),
    FAST("transfer", speedups_transfer,
         "transfer($module, /, co, value=None, *, throw=None, leaving=None)\n--\n\n"
         "Suspend the innermost peer of `co`, with all that it has resumed, and run `co` in its "
         "place.\n\n"
         "Returns what next resumes the suspended one, by `resume` or by `transfer`. If no peer of "
         "`co` is\nrunning, the calling `Coroutine` is suspended, and becomes one; where "
         "`current()` is None, this\nis then `co.resume(value)`.\n\n"
         ":param throw: Raise this where `co` is suspended, in place of passing a value.\n"
         ":param leaving: The running `Coroutine` to suspend, peer or not."),
    FAST("yield_named", speedups_yield_named, NULL),
    FAST("resume_forwarding", speedups_resume_forwarding, NULL),
    FAST("wait", speedups_wait, NULL),
    FAST("running", speedups_running, NULL),
    {"emitter", speedups_emitter, METH_O},
    {"yielder", speedups_yielder, METH_O},
    /* For faces.py. */
    {"fast_unpack", speedups_fast_unpack, METH_VARARGS},
    /* For stack.py. */
    FAST("switch_stacks", speedups_switch_stacks, NULL),
    FAST("safe_to_switch", speedups_safe_to_switch, NULL),
    {"further_down", speedups_further_down, METH_O},
#if SEES_STACKS
    {"with_whole_limit", speedups_with_whole_limit, METH_O},
#endif
    FAST("lend_exception", speedups_lend_exception, NULL),
    {"own_exception", speedups_own_exception, METH_NOARGS},
    FAST("hiding_own_exception", speedups_hiding_own_exception, NULL),
    /* For running bodies, and for `@deep`. */
    {"serve", speedups_serve, METH_VARARGS},
    {"call_body", speedups_call_body, METH_O},
    {"has_room", speedups_has_room, METH_O},
    {"recursion_depth", speedups_recursion_depth, METH_NOARGS},
    /* For guard.py. */
    FAST("libraries_under", speedups_libraries_under, NULL),
    {"libraries_under_plain_code", speedups_libraries_under_plain_code, METH_O},
    {"measure_interpreter", speedups_measure_interpreter, METH_O},
    /* For frames.py. */
    {"parked_frame", speedups_parked_frame, METH_O},
#if !HAS_GIL && PY_VERSION_HEX >= 0x030E0000
    {"with_others_stopped", speedups_with_others_stopped, METH_O},
#endif
    {NULL},
};

static PyModuleDef speedups_module = {
    PyModuleDef_HEAD_INIT, "stackful._core.c._speedups", NULL, -1, speedups_methods,
};

PyMODINIT_FUNC
PyInit__speedups(void)
{
#define INTERN(name) && (py.name = PyUnicode_InternFromString(#name))
#define ADD_TYPE(type) && PyModule_AddType(module, &type) == 0
#define ADD_NUMBER(name, value) && PyModule_AddIntConstant(module, name, value) == 0
    PyGreenlet_Import();
    PyObject *module = _PyGreenlet_API NAMES(INTERN) ? PyModule_Create(&speedups_module) : NULL;
#ifdef Py_GIL_DISABLED
    if (module && PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED) < 0)
        Py_CLEAR(module);
#endif
    if (module ADD_TYPE(stackful_record_type) ADD_TYPE(stackful_resumable_type)
        ADD_TYPE(iterating_type) ADD_TYPE(emit_base_type) ADD_TYPE(fast_path_type)
        ADD_NUMBER("sees_stacks", SEES_STACKS) ADD_NUMBER("built_for", PY_VERSION_HEX)
        ADD_NUMBER("knows_layout", stackful_knows_cpython()))
        return module;
    Py_XDECREF(module);
    return NULL;
}
