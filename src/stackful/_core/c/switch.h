/* The steps that both sides of a switch share. They are inline because every C frame that a
   switch returns through costs a mispredicted jump, and is copied.

   greenlet moves a parked C stack to the heap, so no caller shares a pointer to a local. */
#ifndef STACKFUL_SWITCH_H
#define STACKFUL_SWITCH_H

#include "speedups.h"
#include <greenlet.h>

#define FAST_ARGS PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames
#define FAST(name, function, doc) \
    {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL | METH_KEYWORDS, doc}
#define LINK(field) ((Record *)(field))

/* Fibers */

static inline Record *
as_record(PyObject *object)
{
    if (object && (Py_TYPE(object)->tp_base == &stackful_record_type ||
                   PyType_IsSubtype(Py_TYPE(object), &stackful_record_type)))
        return LINK(object);
    return NULL;
}

/* The handle's fiber, unless it has none or that has a thread of its own. */
static inline Record *
own_fiber(Resumable *handle)
{
    return handle->fiber && (PyObject *)Py_TYPE(handle->fiber) == py.Fiber ? LINK(handle->fiber)
                                                                           : NULL;
}

static inline Record *
fiber_of(PyObject *object)
{
    int is_handle = PyObject_TypeCheck(object, &stackful_resumable_type);
    return is_handle ? own_fiber((Resumable *)object) : NULL;
}

static inline Record *
fiber_on(PyObject *stack)
{
    PyObject *dict = ((PyGreenlet *)stack)->dict, *key, *fiber;
    Py_ssize_t first = 0;
    if (dict == NULL || !PyDict_Next(dict, &first, &key, &fiber))
        return NULL;
    return as_record(key == py._stackful_fiber ? fiber : PyDict_GetItem(dict, py._stackful_fiber));
}

/* The running greenlet's fiber, or NULL if it has none. Both are borrowed from the thread. */
static inline Record *
running(PyObject **stack)
{
    PyObject *here = (PyObject *)PyGreenlet_GetCurrent();
    if (here == NULL) { /* at shutdown; the Python path meets the same error */
        PyErr_Clear();
        return NULL;
    }
    Py_DECREF(here);
    if (stack)
        *stack = here;
    return stackful_latest && stackful_latest->stack == here ? stackful_latest : fiber_on(here);
}

/* The conditions of the plain cases */

static inline int
may_be_collecting(void)
{
    if (PySet_GET_SIZE(py.collecting) != 0)
        return 1;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(py.callbacks); i++)
        if (PyList_GET_ITEM(py.callbacks, i) == py.WATCH)
            return 0;
    return 1;
}

/* Whether note_libraries() would find nothing new. */
static inline int
has_same_libraries(Record *me)
{
    if (me->base == NULL)
        return 1;
    if (stackful_watches_libraries)
        return stackful_libraries_under(me, NULL) == me->libraries;
    return PyDict_GET_SIZE(py.modules) == stackful_modules_seen;
}

static inline int
may_suspend(Record *me, PyObject *reasons)
{
    return me->back != Py_None && IS_EMPTY(reasons) && !may_be_collecting() &&
           has_same_libraries(me);
}

/* Whether `me` can run another fiber with no drop to serve first, and no switch interrupted. */
static inline int
may_resume(Record *me)
{
    return IS_EMPTY(me->drops) && me->inbox != py.NOTHING && !may_be_collecting();
}

static inline int
is_signal(PyObject *message)
{
    return (PyObject *)Py_TYPE(message) == py.Signal;
}

static inline int
is_signal_of(PyObject *kind, PyObject *message)
{
    return is_signal(message) && SLOT(message, Signal, kind) == kind;
}

/* Whether a held link must be left to Python: it is inside a library, or it may have missed a
   change of context, as one does that is inside Context.run() at the time. */
static inline int
needs_a_look(Record *link)
{
    PyObject *lent = LINK(link->parent)->context;
    return link->libraries ||
           (link->context != lent && link->context != py.NOTHING && lent != py.NOTHING);
}

/* The link to wake, if `fiber` can go on at `depth` of the chain of `me` with nothing to check
   or lend; or else NULL. */
static inline Record *
link_to_wake(Record *fiber, Record *me, PyObject *context, Py_ssize_t depth, PyObject *message)
{
    if (fiber->state != py.SUSPENDED || fiber->drops != me->drops || fiber->libraries ||
        !(fiber->context == context || fiber->is_task == Py_True || fiber->context == py.NOTHING))
        return NULL;
    if (fiber->child == Py_None)
        return fiber;
    if (fiber->depth != depth)
        return NULL;
    if (fiber->forwarder != Py_None) {
        int needs_retrace = is_signal(message) && !is_signal_of(py.VALUES, message);
        fiber = LINK(fiber->forwarder);
        return needs_retrace || needs_a_look(fiber) ? NULL : fiber;
    }
    while (fiber->child != Py_None)
        if (needs_a_look(fiber = LINK(fiber->child)))
            return NULL;
    return fiber;
}

/* Handled exceptions */

/* Show `error`, which may be NULL, to `link` and to the held links that inherit from it. */
static inline void
lend_exception(Record *link, PyObject *error)
{
    PyObject *earlier = link->handled.value;
    if (earlier == error || link->is_task == Py_True)
        return;
    Py_XINCREF(earlier); /* so that no finaliser runs until the links agree */
    do {
        Py_XSETREF(link->handled.value, Py_XNewRef(error));
        link = LINK(link->child);
    } while ((PyObject *)link != Py_None && link->inherits && link->is_task != Py_True);
    Py_XDECREF(earlier);
}

static inline void
lend_inwards(Record *me, Record *fiber)
{
    PyObject *own = stackful_own_exception(me);
    fiber->inherits = own == NULL;
    lend_exception(fiber, own ? own : me->handled.value);
}

static inline void
lend_across(Record *me, Record *fiber)
{
    fiber->inherits = me->inherits;
    lend_exception(fiber, me->handled.value);
    lend_exception(me, NULL);
}

/* Messages */

static inline PyObject *
fetch_error(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

/* Wake `receiver`, which is parked on `stack`, and return the message that wakes `me`.
   This takes over the reference to `value`, which a parked C frame must not keep. */
static inline Py_ALWAYS_INLINE PyObject *
cross(Record *me, Record *receiver, PyObject *stack, PyObject *value)
{
    PyObject *saved = me->inbox, *message;
    me->inbox = Py_NewRef(py.NOTHING);
    Py_SETREF(receiver->inbox, value);
    PyObject *woke = stackful_switch(me, stack);
    if (woke && me->inbox != py.NOTHING) {
        Py_DECREF(woke);
        stackful_latest = me;
        message = me->inbox;
        me->inbox = saved;
        return message;
    }
    PyObject *error = woke ? NULL : fetch_error();
    message = PyObject_CallFunctionObjArgs(
        py.disturbed, me, woke ? woke : Py_None, error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    Py_SETREF(me->inbox, saved);
    return message;
}

static inline PyObject *
tuple_of(PyObject *const *values, Py_ssize_t count)
{
    PyObject *tuple = PyTuple_New(count);
    while (tuple && count-- > 0)
        PyTuple_SET_ITEM(tuple, count, Py_NewRef(values[count]));
    return tuple;
}

/* An emptied VALUES signal, kept to spare the next one an allocation; or NULL. */
static PyObject *stackful_spare_signal;

/* Make the message for exactly these values. It may start the collector. */
static inline PyObject *
values_message(PyObject *const *values, Py_ssize_t count)
{
    if (count == 1)
        return Py_NewRef(values[0]);
    PyObject *tuple = tuple_of(values, count), *signal = stackful_spare_signal;
    if (tuple == NULL)
        return NULL;
    stackful_spare_signal = NULL;
    if (signal == NULL)
        signal = PyObject_CallOneArg(py.Signal, py.VALUES);
    if (signal)
        SET(SLOT(signal, Signal, payload), tuple);
    Py_DECREF(tuple);
    return signal;
}

/* Exchange a reference to a VALUES signal for one to its tuple. */
static inline PyObject *
take_values(PyObject *signal)
{
    PyObject *tuple = SLOT(signal, Signal, payload);
    SLOT(signal, Signal, payload) = Py_NewRef(Py_None);
    if (Py_REFCNT(signal) == 1 && stackful_spare_signal == NULL)
        stackful_spare_signal = signal;
    else
        Py_DECREF(signal);
    return tuple;
}

/* Return a plain message as it is and several values packed. Hand any other signal to a method
   of `self`. */
static inline PyObject *
open_message(PyObject *message, void *self, PyObject *method)
{
    if (message == NULL || !is_signal(message))
        return message;
    if (SLOT(message, Signal, kind) != py.VALUES)
        Py_SETREF(message, PyObject_CallMethodOneArg(self, method, message));
    else if (PyTuple_GET_SIZE(message = take_values(message)) < 2)
        SET(message, IS_EMPTY(message) ? Py_None : PyTuple_GET_ITEM(message, 0));
    return message;
}

/* Like open_message, but return the tuple of the values. */
static inline PyObject *
open_values(PyObject *message, void *self, PyObject *method)
{
    if (message && is_signal_of(py.VALUES, message))
        return take_values(message);
    if ((message = open_message(message, self, method)))
        Py_SETREF(message, PyTuple_Pack(1, message));
    return message;
}

/* Call `function` with `first`, unless that is NULL, before the other arguments. */
static inline PyObject *
call_python(PyObject *function, void *first, FAST_ARGS)
{
    PyObject *bound = first ? PyMethod_New(function, first) : Py_NewRef(function);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, nargs, kwnames) : NULL;
    Py_XDECREF(bound);
    return result;
}

#endif
