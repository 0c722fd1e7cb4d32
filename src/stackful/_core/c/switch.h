/* The steps that both sides of a switch share. They are inline for speed.

   greenlet moves a parked C stack to the heap, so no caller shares a pointer to a local. */
#ifndef STACKFUL_SWITCH_H
#define STACKFUL_SWITCH_H

#include "speedups.h"
#include <greenlet.h>

#define IS_EMPTY(sequence) (Py_SIZE(sequence) == 0)
#define FAST_ARGS PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames
#define FAST(name, function, doc) \
    {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL | METH_KEYWORDS, doc}

/* Each file has its own pointer to greenlet's C API, and must call this before using it. */
static inline int
import_greenlet(void)
{
    PyGreenlet_Import();
    return _PyGreenlet_API ? 0 : -1;
}

static inline Record *
as_record(PyObject *object)
{
    if (object && (Py_TYPE(object)->tp_base == &stackful_record_type ||
                   PyType_IsSubtype(Py_TYPE(object), &stackful_record_type)))
        return (Record *)object;
    return NULL;
}

static inline Record *
fiber_of(PyObject *handle)
{
    int is_handle = PyObject_TypeCheck(handle, &stackful_resumable_type);
    return is_handle ? as_record(((Resumable *)handle)->fiber) : NULL;
}

/* The running greenlet's fiber, or NULL if it has none. Both are borrowed from the thread. */
static inline Record *
running(PyGreenlet **greenlet)
{
    PyGreenlet *here = PyGreenlet_GetCurrent();
    PyObject *key, *fiber;
    Py_ssize_t first = 0;
    if (here == NULL) { /* at shutdown; the Python path meets the same error */
        PyErr_Clear();
        return NULL;
    }
    Py_DECREF(here);
    if (greenlet)
        *greenlet = here;
    if (stackful_latest && stackful_latest->stack == (PyObject *)here)
        return stackful_latest;
    if (here->dict == NULL || !PyDict_Next(here->dict, &first, &key, &fiber))
        return NULL;
    return as_record(key == s_fiber ? fiber : PyDict_GetItem(here->dict, s_fiber));
}

/* Whether `fiber` can be woken from `me` with nothing to check, start or lend. */
static inline int
is_plainly_suspended(Record *fiber, Record *me, PyObject *context)
{
    return fiber->state == stackful_suspended && fiber->child == Py_None &&
           fiber->drops == me->drops && IS_EMPTY(me->drops) && !IS_COLLECTING() &&
           (fiber->context == context || fiber->isolated == Py_True);
}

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

static inline PyObject *
call_disturbed(Record *me, PyObject *woke)
{
    PyObject *error = woke ? NULL : fetch_error();
    PyObject *message = PyObject_CallFunctionObjArgs(
        py_disturbed, me, woke ? woke : Py_None, error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    return message;
}

/* Wake `receiver`, which is parked on `stack`, and return the message that wakes `me`. */
static inline PyObject *
cross(Record *me, Record *receiver, PyObject *stack, PyObject *value)
{
    PyObject *saved = me->inbox, *message;
    me->inbox = Py_NewRef(nothing);
    SET(receiver->inbox, value);
    PyObject *woke = PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
    if (woke && me->inbox != nothing) {
        Py_DECREF(woke);
        message = me->inbox;
        me->inbox = saved;
        return message;
    }
    message = call_disturbed(me, woke);
    Py_SETREF(me->inbox, saved);
    return message;
}

/* Return a plain message as it is, and hand a Signal to a method of `self`. */
static inline PyObject *
open_message(PyObject *message, void *self, PyObject *method)
{
    if (message && Py_IS_TYPE(message, Py_TYPE(returned_none)))
        Py_SETREF(message, PyObject_CallMethodOneArg(self, method, message));
    return message;
}

static inline PyObject *
call_python(PyObject *function, PyObject *first, FAST_ARGS)
{
    PyObject *bound = first ? PyMethod_New(function, first) : Py_NewRef(function);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, nargs, kwnames) : NULL;
    Py_XDECREF(bound);
    return result;
}

#endif
