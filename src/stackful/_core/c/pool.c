/* The twin of pool.py and body.py: the loop in which a stack runs one body after another, and
   the plain case of a body's start and of its end. */

#include "switch.h"

/* The twin of prepare(), where an idle stack is at hand and the arguments are known. */
static int
stackful_start(PyObject *handle, Record *fiber, Record *me, PyObject *here)
{
    if (!SEES_STACKS || fiber->make_args != Py_None || fiber->context == py.NOTHING)
        return 0;
    PyObject *owner = PyWeakref_NewRef(handle, (PyObject *)fiber); /* may start the collector */
    PyObject *pool = SLOT(me->thread, ThreadRecord, pool), *idle = SLOT(pool, Pool, idle);
    PyObject *context = fiber->is_task == Py_True ? fiber->context : stackful_context(here);
    PyObject *stack = IS_EMPTY(idle) ? NULL : PyList_GET_ITEM(idle, Py_SIZE(idle) - 1);
    PyObject *order = NULL;
    if (!owner || !stack || !context || fiber->state != py.CREATED || !may_resume(me) ||
        (me->parent == Py_None && /* the pool may want a much shallower launcher */
         stackful_recursion_depth() + 32 < PyLong_AsLong(SLOT(pool, Pool, depth))) ||
        !(order = PyObject_CallNoArgs(py.next_order)) ||
        PyDict_SetItem(SLOT(me->thread, ThreadRecord, live), (PyObject *)fiber, Py_None) < 0) {
        PyErr_Clear(); /* memory is short, as the Python path will find */
        Py_XDECREF(owner);
        Py_XDECREF(order);
        return 0;
    }
    PyDict_SetItem(((PyGreenlet *)stack)->dict, py._stackful_fiber, (PyObject *)fiber);
    Py_SET_SIZE(idle, Py_SIZE(idle) - 1);
    Py_SETREF(fiber->stack, stack);
    Py_SETREF(fiber->order, order);
    Py_SETREF(fiber->owner, owner);
    SET(fiber->context, context);
    SET(fiber->kind, Py_TYPE(handle));
    SET(fiber->thread, me->thread);
    SET(fiber->drops, me->drops);
    SET(fiber->launcher, SLOT(pool, Pool, launcher));
    return 1;
}

static Py_NO_INLINE PyObject *
call_in_python(Record *fiber)
{
    PyObject *args[] = {(PyObject *)fiber};
    return stackful_call_apart(fiber, py.call_body, args, 1, NULL);
}

/* Unlike a call from Python, this takes no reference that the collector could not be shown. */
static inline Py_ALWAYS_INLINE PyObject *
speedups_call_body(PyObject *module, PyObject *object)
{
    Record *fiber = LINK(object);
    if ((PyObject *)Py_TYPE(fiber->fn) == py.partial) {
        PyObject *done = PyObject_CallOneArg(py.unwrap_partial, object);
        if (done == NULL)
            return NULL;
        Py_DECREF(done);
    }
    PyObject *names = fiber->names == Py_None ? NULL : fiber->names;
    Py_ssize_t count = PyTuple_GET_SIZE(fiber->args) - (names ? PyTuple_GET_SIZE(names) : 0);
    /* A built-in gets a Python frame under it: greenlet takes a stack with none for running. */
    if (!PyCode_Check(fiber->origin))
        return call_in_python(fiber);
    return stackful_call_apart(fiber, fiber->fn, &PyTuple_GET_ITEM(fiber->args, 0), count, names);
}

/* The twin of retire() up to its switch, for a body that returned None and left its stack fit
   for reuse. Returns the greenlet to wake, or NULL to leave the rest to Python. */
static inline PyObject *
finish(Record *fiber, PyObject *pool, PyGreenlet *stack)
{
    if (!SEES_STACKS || fiber->result != Py_None || fiber->failure != Py_None ||
        fiber->ending != Py_None || fiber->closing == Py_True || fiber->libraries)
        return NULL;
    /* Any of these may run a finaliser, so they come before the last checks. */
    SET(fiber->fn, Py_None);
    SET(fiber->args, Py_None);
    SET(fiber->divert, Py_None);
    SET(fiber->batch, Py_None);
    stackful_set_context(NULL);
    SET(fiber->context, Py_None);
    if (fiber->launcher == Py_None || fiber->launcher != SLOT(pool, Pool, launcher) ||
        Py_SIZE(SLOT(pool, Pool, idle)) >= py.max_idle || PyDict_GET_SIZE(stack->dict) != 1 ||
        stack->weakreflist)
        return NULL;
    PyObject *back = fiber->back; /* its resumer keeps it alive */
    if (PyDict_DelItem(SLOT(fiber->thread, ThreadRecord, live), (PyObject *)fiber) < 0)
        PyErr_Clear(); /* a fork has made it the parent's */
    PyDict_SetItem(stack->dict, py._stackful_fiber, SLOT(pool, Pool, idle_fiber));
    SET(fiber->state, py.DONE);
    SET(LINK(fiber->parent)->inbox, py.RETURNED_NONE);
    SET(LINK(fiber->parent)->child, Py_None);
    SET(fiber->owner, Py_None);
    SET(fiber->stack, Py_None);
    SET(fiber->parent, Py_None);
    SET(fiber->back, Py_None);
    return back;
}

/* The rest of retire(): join the pool, wake `back`, and wait for a body. */
static inline PyObject *
wait_in_pool(PyObject *pool, PyObject *here, PyObject *back)
{
    if (PyList_Append(SLOT(pool, Pool, idle), here) < 0)
        PyErr_Clear(); /* with nothing to keep it, the stack is ended once it is parked */
    PyObject *woke = stackful_switch(NULL, back);
    if (woke && (PyObject *)fiber_on(here) != SLOT(pool, Pool, idle_fiber))
        return woke;
    PyObject *error = woke ? NULL : fetch_error();
    PyObject *outcome = PyObject_CallFunctionObjArgs(
        py.stay_idle, pool, here, woke ? woke : Py_None, error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    return outcome;
}

/* With no Python frame under the body, a switch has less to copy. */
static PyObject *
speedups_serve(PyObject *module, PyObject *args)
{
    PyObject *here = NULL, *back = NULL;
    running(&here);
    PyObject *retire = PyTuple_GET_ITEM(args, 0), *pool = PyTuple_GET_ITEM(args, 1);
    for (int attempts = 0;;) {
        PyObject *retire_args[] = {pool, here};
        PyObject *outcome = back ? wait_in_pool(pool, here, back)
                                 : PyObject_Vectorcall(retire, retire_args, 2, NULL);
        PyObject *error = outcome ? NULL : fetch_error();
        Record *fiber = fiber_on(here);
        attempts = error ? attempts + 1 : 0;
        if (!fiber || fiber->back == Py_None || attempts == 4) { /* the stack is to end */
            if (error)
                PyErr_Restore(Py_NewRef(Py_TYPE(error)), error, PyException_GetTraceback(error));
            return outcome;
        }
        Py_INCREF(fiber);
        fiber->base = (char *)retire_args;
        Py_XDECREF(outcome);
        if (PyContext_CheckExact(fiber->context)) /* which stackful_start leaves to this side */
            stackful_set_context(fiber->context);
        if (!error && (outcome = speedups_call_body(NULL, (PyObject *)fiber)))
            Py_SETREF(fiber->result, outcome);
        else {
            error = error ? error : fetch_error();
            if (fiber->failure != Py_None)
                PyException_SetContext(error, Py_NewRef(fiber->failure));
            Py_SETREF(fiber->failure, error);
        }
        lend_exception(fiber, NULL);
        back = finish(fiber, pool, (PyGreenlet *)here);
        Py_DECREF(fiber);
    }
}

static PyMethodDef pool_functions[] = {
    {"serve", speedups_serve, METH_VARARGS},
    {"call_body", speedups_call_body, METH_O},
    {NULL},
};
