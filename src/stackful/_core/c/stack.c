/* The twin of stack.py: the switches that the Python rules make. */

#include "switch.h"

static PyObject *
speedups_running(PyObject *module, PyObject *unused)
{
    Record *me = running(NULL);
    return me ? Py_NewRef(me) : PyObject_CallNoArgs(py.running);
}

/* Each of these three is called with the links of the chain already changed. */

static PyObject *
speedups_switch_in(PyObject *module, PyObject *stack)
{
    Record *me = running(NULL);
    if (me && me->child != Py_None)
        lend_inwards(me, LINK(me->child));
    return stackful_switch(me, stack);
}

static PyObject *
speedups_switch_out(PyObject *module, PyObject *stack)
{
    Record *me = running(NULL), *named = me;
    while (named && named->parent != Py_None)
        named = LINK(named->parent);
    if (named)
        lend_exception(named, NULL);
    return stackful_switch(me, stack);
}

static PyObject *
speedups_switch_across(PyObject *module, PyObject *stack)
{
    Record *me = running(NULL), *target = fiber_on(stack);
    if (me && target) {
        while (target->depth > me->depth && target->parent != Py_None)
            target = LINK(target->parent);
        lend_across(me, target);
    }
    return stackful_switch(me, stack);
}

static PyObject *
speedups_sheltered(PyObject *module, FAST_ARGS)
{
    return stackful_sheltered(args[0], args + 1, nargs - 1);
}

static PyObject *
speedups_further_down(PyObject *module, PyObject *callable)
{
    volatile char gap[16 * 1024];
    gap[0] = 0;
    PyObject *result = PyObject_CallNoArgs(callable);
    return gap[0] ? NULL : result; /* read, so that the compiler keeps the gap until now */
}

static PyObject *
speedups_parked_frame(PyObject *module, PyObject *fiber)
{
    return stackful_parked_frame(LINK(fiber));
}

static PyObject *
speedups_lend_exception(PyObject *module, FAST_ARGS)
{
    lend_exception(LINK(args[0]), args[1] == Py_None ? NULL : args[1]);
    Py_RETURN_NONE;
}

static PyObject *
speedups_own_exception(PyObject *module, PyObject *unused)
{
    Record *me = running(NULL);
    PyObject *own = me ? stackful_own_exception(me) : NULL;
    return Py_NewRef(own ? own : Py_None);
}

static PyObject *
speedups_hiding_own_exception(PyObject *module, FAST_ARGS)
{
    return stackful_hiding_own_exception(running(NULL), args[0], args + 1, nargs - 1);
}

static PyMethodDef stack_functions[] = {
    {"running", speedups_running, METH_NOARGS},
    {"switch_in", speedups_switch_in, METH_O},
    {"switch_out", speedups_switch_out, METH_O},
    {"switch_across", speedups_switch_across, METH_O},
    {"further_down", speedups_further_down, METH_O},
    {"parked_frame", speedups_parked_frame, METH_O},
    {"own_exception", speedups_own_exception, METH_NOARGS},
    FAST("hiding_own_exception", speedups_hiding_own_exception, NULL),
    FAST("sheltered", speedups_sheltered, NULL),
    FAST("lend_exception", speedups_lend_exception, NULL),
    {NULL},
};
