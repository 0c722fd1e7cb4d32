/* The plain case of each yield, of transfer and of a task's wait. Python gets every other. */

#include "switch.h"

/* Suspend `fiber`, which is `me` or its outlet, and return the unopened message that resumes it.
   The resumer keeps `parent` and `back` alive. This takes over the reference to `value`. */
static inline Py_ALWAYS_INLINE PyObject *
suspend(Record *me, Record *fiber, PyObject *value)
{
    Record *parent = LINK(fiber->parent);
    PyObject *back = fiber->back;
    lend_exception(fiber, NULL);
    SET(fiber->state, py.SUSPENDED);
    SET(parent->child, Py_None);
    SET(fiber->parent, Py_None);
    SET(fiber->back, Py_None);
    return cross(me, parent, back, value);
}

static inline PyObject *
reply_to(Record *me, PyObject *message)
{
    if (message != Py_None)
        return open_message(message, me, py.receive);
    Py_DECREF(message);
    return Py_NewRef(me->reply);
}

/* The twin of offer() and forward(), for a running fiber that may suspend. Takes over `item`. */
static inline Py_ALWAYS_INLINE PyObject *
offer(Record *me, PyObject *item)
{
    if (me->batch != Py_None) {
        int failed = PyList_Append(me->batch, item);
        Py_DECREF(item);
        if (failed || PyList_GET_SIZE(me->batch) < me->room)
            return failed ? NULL : Py_NewRef(me->reply);
        item = Py_NewRef(Py_None);
    }
    if (me->outlet == Py_None)
        return reply_to(me, suspend(me, me, item));
    Record *outlet = LINK(me->outlet);
    SET(outlet->forwarder, me);
    PyObject *message = suspend(me, outlet, item);
    SET(outlet->forwarder, Py_None);
    if (message != py.RETRACE)
        return reply_to(me, message);
    Py_DECREF(message);
    return PyObject_CallOneArg(py.retrace, (PyObject *)me);
}

static inline int
may_offer(Record *me)
{
    if (me->batch != Py_None && PyList_GET_SIZE(me->batch) + 1 < me->room) /* it will not suspend */
        return me->back != Py_None && IS_EMPTY(me->no_yields) && !may_be_collecting();
    return me->divert == Py_None && may_suspend(me, me->no_yields);
}

/* `closure` holds the arguments of item_or(). */
static inline PyObject *
bound_item(PyObject *closure, FAST_ARGS)
{
    if (kwnames || nargs != PyLong_AsSsize_t(PyTuple_GET_ITEM(closure, 1)))
        return PyObject_Vectorcall(PyTuple_GET_ITEM(closure, 0), args, nargs, kwnames);
    PyObject *item = PyTuple_New(nargs + 1);
    for (Py_ssize_t i = 0; item && i <= nargs; i++)
        PyTuple_SET_ITEM(item, i, Py_NewRef(i < nargs ? args[i] : PyTuple_GET_ITEM(closure, 2)));
    return item;
}

static inline PyObject *
make_item(PyObject *item, FAST_ARGS)
{
    if (item == Py_None)
        return tuple_of(args, nargs);
    if (PyCFunction_CheckExact(item) && (void *)PyCFunction_GET_FUNCTION(item) == bound_item)
        return bound_item(PyCFunction_GET_SELF(item), args, nargs, kwnames);
    return PyObject_Vectorcall(item, args, nargs, kwnames);
}

/* The twin of emit(), for a running fiber that may offer. */
static inline Py_ALWAYS_INLINE PyObject *
emit(Record *me, FAST_ARGS)
{
    if (me->item == Py_None && nargs <= 1)
        return offer(me, Py_NewRef(nargs ? args[0] : Py_None));
    PyObject *item = make_item(me->item, args, nargs, kwnames);
    if (item && may_offer(me)) /* again, as making the item may have run any code */
        return offer(me, item);
    if (item == NULL && !PyErr_ExceptionMatches(PyExc_Exception))
        return NULL;
    PyObject *rule = item ? py.offer : py.failed, *subject = item ? item : fetch_error();
    Py_SETREF(subject, PyObject_CallFunctionObjArgs(rule, me, subject, NULL));
    return subject;
}

/* Note where the arguments of the outermost parking call lie, for the collector. */
#define RETURN_PARKING(me, call)                    \
    do {                                            \
        int outermost = me && me->operands == NULL; \
        if (outermost) {                            \
            me->operands = args;                    \
            me->operand_count = (int)nargs;         \
        }                                           \
        PyObject *result = call;                    \
        if (outermost)                              \
            me->operands = NULL;                    \
        return result;                              \
    } while (0)

static PyObject *
speedups_yield(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    if (me && me->divert != Py_None && nargs == 1 && !kwnames) {
        PyObject *divert = Py_NewRef(me->divert); /* a close replaces it */
        Py_SETREF(divert, PyObject_CallOneArg(divert, args[0]));
        return divert;
    }
    int plain = me && !kwnames && (nargs == 1 || (nargs == 0 && me->item == Py_None));
    RETURN_PARKING(me, plain && may_offer(me)
                           ? emit(me, args, nargs, NULL)
                           : PyObject_Vectorcall(py.yield_, args, nargs, kwnames));
}

static PyObject *
bound_emit(PyObject *fiber, FAST_ARGS)
{
    Record *me = running(NULL);
    int plain = fiber == (PyObject *)me && (!kwnames || me->item != Py_None) && may_offer(me);
    RETURN_PARKING(me, plain ? emit(me, args, nargs, kwnames)
                             : call_python(py.emit, fiber, args, nargs, kwnames));
}

static PyObject *
bound_yield(PyObject *fiber, FAST_ARGS)
{
    Record *me = running(NULL);
    int plain = fiber == (PyObject *)me && nargs <= 1 && !kwnames && may_suspend(me, me->no_yields);
    RETURN_PARKING(me, plain ? reply_to(me, suspend(me, me, Py_NewRef(nargs ? args[0] : Py_None)))
                             : call_python(py.yield_named, fiber, args, nargs, kwnames));
}

static PyObject *
speedups_yield_named(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    if (me && nargs == 2 && !kwnames && args[0] == (PyObject *)me && may_suspend(me, me->no_yields))
        return reply_to(me, suspend(me, me, Py_NewRef(args[1])));
    return PyObject_Vectorcall(py.yield_named, args, nargs, kwnames);
}

/* The twin of yield_values(), in a Coroutine. */
static inline Py_ALWAYS_INLINE PyObject *
yield_values(Record *me, PyObject *fallback, int exact, FAST_ARGS)
{
    if (me && !kwnames && me->symmetric == Py_True) {
        PyObject *message = values_message(args, nargs);
        if (message == NULL)
            return NULL;
        if (may_suspend(me, me->no_yields))
            return (exact ? open_values : open_message)(suspend(me, me, message), me, py.receive);
        Py_DECREF(message);
    }
    return PyObject_Vectorcall(fallback, args, nargs, kwnames);
}

static PyObject *
face_yield(PyObject *fallback, FAST_ARGS)
{
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, fallback, 0, args, nargs, kwnames));
}

static PyObject *
face_yield_all(PyObject *fallback, FAST_ARGS)
{
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, fallback, 1, args, nargs, kwnames));
}

/* Put `fiber` in the place of `me`, and wake `top`. */
static inline Py_ALWAYS_INLINE PyObject *
transfer(Record *me, Record *fiber, Record *top, PyObject *value)
{
    lend_across(me, fiber);
    SET(LINK(me->parent)->child, fiber);
    SET(me->state, py.SUSPENDED);
    SET(fiber->state, py.RUNNING);
    fiber->depth = me->depth;
    SET(fiber->parent, me->parent);
    SET(fiber->back, me->back);
    SET(me->parent, Py_None);
    SET(me->back, Py_None);
    stackful_latest = top;
    return open_message(cross(me, top, top->stack, Py_NewRef(value)), me, py.receive);
}

static PyObject *
speedups_transfer(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL, *top = NULL;
    PyObject *value = nargs == 2 ? args[1] : Py_None;
    if (me && !kwnames && (nargs == 1 || nargs == 2))
        fiber = fiber_of(args[0]);
    if (fiber && fiber->symmetric == Py_True && me->symmetric == Py_True &&
        me->closing == Py_False && may_suspend(me, me->no_yields) && may_resume(me))
        top = link_to_wake(fiber, me, me->context, me->depth, value);
    RETURN_PARKING(me, top ? transfer(me, fiber, top, value)
                           : PyObject_Vectorcall(py.transfer, args, nargs, kwnames));
}

/* A task that waits may pass its place on the chain straight to the first that is `ready`. */
static PyObject *
speedups_wait(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL, *top = NULL;
    if (!me || nargs != 2 || args[0] != (PyObject *)me || !may_suspend(me, me->no_waits) ||
        !IS_EMPTY(SLOT(me->thread, ThreadRecord, native_runs)))
        return PyObject_Vectorcall(py.wait, args, nargs, kwnames);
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
    if (fiber && fiber->is_task == Py_True && may_resume(me))
        top = link_to_wake(fiber, me, NULL, me->depth, Py_None);
    if (top == NULL)
        return reply_to(me, suspend(me, me, Py_NewRef(Py_None)));
    return PySequence_DelItem(args[1], 0) < 0 ? NULL : transfer(me, fiber, top, Py_None);
}

static inline int
stackful_is_parking_call(PyObject *callable)
{
    void *function = PyCFunction_CheckExact(callable) ? PyCFunction_GET_FUNCTION(callable) : NULL;
    return function == speedups_yield || function == bound_emit || function == bound_yield ||
           function == face_yield || function == face_yield_all || function == speedups_transfer;
}

static PyMethodDef emit_def = FAST("emit", bound_emit, "emit($self, /, *args, **kwargs)\n--\n\n");
static PyMethodDef yield_def = FAST("yield_", bound_yield, "yield_($self, /, value=None)\n--\n\n");
static PyMethodDef face_defs[] = {
    FAST("yield_", face_yield, "yield_($self, /, *values)\n--\n\n"),
    FAST("yield_all", face_yield_all, "yield_all($self, /, *values)\n--\n\n"),
};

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
speedups_yield_or(PyObject *module, PyObject *args)
{
    PyObject *fallback;
    int exact = 0;
    if (!PyArg_ParseTuple(args, "O|p", &fallback, &exact))
        return NULL;
    return PyCFunction_New(&face_defs[exact], fallback);
}

static PyObject *
speedups_item_or(PyObject *module, PyObject *args)
{
    static PyMethodDef item_def = FAST("item", bound_item, NULL);
    return PyCFunction_New(&item_def, args);
}

static PyMethodDef yields_functions[] = {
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
    {"item_or", speedups_item_or, METH_VARARGS},
    {"yield_or", speedups_yield_or, METH_VARARGS},
    {NULL},
};
