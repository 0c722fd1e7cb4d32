/* The twin of switch.py: the plain case of yield, transfer and wait. Python gets every other. */

#include "switch.h"

static inline int
may_suspend(Record *me, PyObject *reasons)
{
    return me->back != Py_None && IS_EMPTY(reasons) && !IS_COLLECTING();
}

/* Suspend the running fiber. Its resumer keeps `parent` and `back` alive. */
static inline PyObject *
suspend(Record *me, PyObject *value)
{
    Record *parent = (Record *)me->parent;
    PyObject *back = me->back;
    SET(me->state, stackful_suspended);
    SET(parent->child, Py_None);
    SET(me->parent, Py_None);
    SET(me->back, Py_None);
    PyObject *message = cross(me, parent, back, value);
    if (message == Py_None)
        SET(message, me->reply);
    else
        message = open_message(message, me, s_receive);
    return message;
}

/* Note where the arguments of the outermost parking call lie, for cycles.c. */
#define PARKING(me, result, call)                    \
    do {                                             \
        int outermost = me && me->operands == NULL;  \
        if (outermost) {                             \
            me->operands = args;                     \
            me->operand_count = nargs;               \
        }                                            \
        result = call;                               \
        if (outermost)                               \
            me->operands = NULL;                     \
    } while (0)

/* Yield from `named`, or from the innermost fiber if that is NULL; or else call `fallback`. */
static inline PyObject *
yield_from_fiber(PyObject *named, PyObject *fallback, FAST_ARGS)
{
    Record *me = running(NULL);
    PyObject *result;
    int plain = me && nargs <= 1 && !kwnames && (!named || named == (PyObject *)me) &&
                may_suspend(me, me->no_yields);
    PyObject *value = nargs ? args[0] : Py_None;
    if (plain && me->batch != Py_None &&
        PyList_GET_SIZE(me->batch) + 1 < me->room)
        return PyList_Append(me->batch, value) < 0 ? NULL : Py_NewRef(me->reply);
    PARKING(me, result,
            plain && me->divert == Py_None ? suspend(me, value)
                                           : call_python(fallback, named, args, nargs, kwnames));
    return result;
}

static PyObject *
speedups_yield(PyObject *module, FAST_ARGS)
{
    return yield_from_fiber(NULL, py_yield_, args, nargs, kwnames);
}

static PyObject *
face_yield(PyObject *fallback, FAST_ARGS)
{
    return yield_from_fiber(NULL, fallback, args, nargs, kwnames);
}

static PyObject *
bound_emit(PyObject *fiber, FAST_ARGS)
{
    return yield_from_fiber(fiber, py_emit, args, nargs, kwnames);
}

static PyObject *
bound_yield(PyObject *fiber, FAST_ARGS)
{
    return yield_from_fiber(fiber, py_yield_named, args, nargs, kwnames);
}

static PyObject *
speedups_yield_named(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    if (me && nargs == 2 && !kwnames && args[0] == (PyObject *)me && may_suspend(me, me->no_yields))
        return suspend(me, args[1]);
    return PyObject_Vectorcall(py_yield_named, args, nargs, kwnames);
}

static inline PyObject *
transfer(Record *me, Record *fiber, PyObject *value)
{
    SET(((Record *)me->parent)->child, fiber);
    SET(me->state, stackful_suspended);
    SET(fiber->state, stackful_running);
    fiber->depth = me->depth;
    SET(fiber->parent, me->parent);
    SET(fiber->back, me->back);
    SET(me->parent, Py_None);
    SET(me->back, Py_None);
    stackful_latest = fiber;
    return open_message(cross(me, fiber, fiber->stack, value), me, s_receive);
}

static PyObject *
speedups_transfer(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL;
    PyObject *result;
    if (me && !kwnames && (nargs == 1 || nargs == 2))
        fiber = fiber_of(args[0]);
    int plain = fiber && fiber->symmetric == Py_True && me->symmetric == Py_True &&
                me->closing == Py_False && may_suspend(me, me->no_yields) &&
                is_plainly_suspended(fiber, me, me->context);
    PARKING(me, result,
            plain ? transfer(me, fiber, nargs == 2 ? args[1] : Py_None)
                  : PyObject_Vectorcall(py_transfer, args, nargs, kwnames));
    return result;
}

/* A task that waits may pass its place on the chain straight to the first that is `ready`. */
static PyObject *
speedups_wait(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL;
    if (!me || nargs != 2 || args[0] != (PyObject *)me || !may_suspend(me, me->no_waits))
        return PyObject_Vectorcall(py_wait, args, nargs, kwnames);
    Py_ssize_t count = args[1] == Py_None ? 0 : PySequence_Size(args[1]);
    if (count < 0)
        return NULL;
    if (count > 0) {
        PyObject *first = PySequence_GetItem(args[1], 0);
        if (first == NULL)
            return NULL;
        fiber = fiber_of(first);
        Py_DECREF(first);
    }
    if (!fiber || fiber->isolated != Py_True || !is_plainly_suspended(fiber, me, NULL))
        return suspend(me, Py_None);
    return PySequence_DelItem(args[1], 0) < 0 ? NULL : transfer(me, fiber, Py_None);
}

int
stackful_is_parking_call(PyObject *callable)
{
    void *function = PyCFunction_CheckExact(callable) ? PyCFunction_GET_FUNCTION(callable) : NULL;
    return function == speedups_yield || function == bound_emit || function == bound_yield ||
           function == face_yield || function == speedups_transfer;
}

static PyMethodDef emit_def = FAST("emit", bound_emit, "emit($self, /, *args, **kwargs)\n--\n\n");
static PyMethodDef face_def = FAST("yield_", face_yield, "yield_($self, /, *values)\n--\n\n");
static PyMethodDef yield_def = FAST("yield_", bound_yield, "yield_($self, /, value=None)\n--\n\n");

static PyObject *
speedups_emitter(PyObject *module, PyObject *fiber)
{
    return PyCFunction_New(&emit_def, fiber);
}

static PyObject *
speedups_yielder(PyObject *module, PyObject *fiber)
{
    return PyCFunction_New(&yield_def, fiber);
}

static PyObject *
speedups_yield_or(PyObject *module, PyObject *fallback)
{
    return PyCFunction_New(&face_def, fallback);
}

static PyObject *
speedups_running(PyObject *module, PyObject *unused)
{
    Record *me = running(NULL);
    return me ? Py_NewRef(me) : PyObject_CallNoArgs(py_running);
}

static PyMethodDef functions[] = {
    FAST("yield_", speedups_yield,
         "yield_($module, /, value=None)\n--\n\n"
         "Suspend the innermost coroutine, from any depth of calls.\n\n"
         "Its resumer gets `value`. The call returns what the next resume sends, or raises\n"
         "what is thrown in."),
    FAST("transfer", speedups_transfer,
         "transfer($module, /, co, value=None)\n--\n\n"
         "Suspend the calling `Coroutine`, and run `co` in its place under the same resumer.\n\n"
         "Returns what next resumes the caller, by `resume` or by `transfer`. Where `current()`\n"
         "is None this is `co.resume(value)`."),
    FAST("yield_named", speedups_yield_named, NULL),
    FAST("wait", speedups_wait, NULL),
    {"emitter", speedups_emitter, METH_O},
    {"yielder", speedups_yielder, METH_O},
    {"yield_or", speedups_yield_or, METH_O},
    {"running", speedups_running, METH_NOARGS},
    {NULL},
};

int
stackful_add_switch(PyObject *module)
{
    if (import_greenlet() < 0)
        return -1;
    return PyModule_AddFunctions(module, functions);
}
