/* The twin of pool.serve: the loop in which a stack runs one body after another. */

#include "switch.h"

/* Frames that the library itself spends between plain code and a body. */
#define OVERHEAD 16
#if PY_VERSION_HEX < 0x030C0000
#define REMAINING(tstate) (tstate)->recursion_remaining
#else
#define REMAINING(tstate) (tstate)->py_recursion_remaining
#endif

/* Unlike a call from Python, this takes no reference that the collector could not be shown. */
static inline PyObject *
call_body(Record *fiber)
{
    PyObject *names = fiber->names == Py_None ? NULL : fiber->names;
    Py_ssize_t count = PyTuple_GET_SIZE(fiber->args) - (names ? PyTuple_GET_SIZE(names) : 0);
    PyThreadState *tstate = PyThreadState_Get();
    REMAINING(tstate) += OVERHEAD;
    /* A built-in gets a Python frame under it: greenlet takes a stack with none for running. */
    PyObject *result =
        PyCode_Check(fiber->origin)
            ? PyObject_Vectorcall(fiber->fn, &PyTuple_GET_ITEM(fiber->args, 0), count, names)
            : PyObject_CallOneArg(py_call_body, (PyObject *)fiber);
    REMAINING(tstate) -= OVERHEAD;
    return result;
}

/* With no Python frame under the body, a switch has less to copy. */
static PyObject *
speedups_serve(PyObject *module, PyObject *args)
{
    PyGreenlet *here = NULL;
    running(&here);
    PyObject *retire_args[] = {PyTuple_GET_ITEM(args, 1), (PyObject *)here};
    for (int attempts = 0;;) {
        PyObject *outcome = PyObject_Vectorcall(PyTuple_GET_ITEM(args, 0), retire_args, 2, NULL);
        PyObject *error = outcome ? NULL : fetch_error();
        Record *fiber = running(NULL);
        attempts = error ? attempts + 1 : 0;
        if (!fiber || fiber->back == Py_None || attempts == 4) { /* the stack is to end */
            if (error)
                PyErr_Restore(Py_NewRef(Py_TYPE(error)), error, PyException_GetTraceback(error));
            return outcome;
        }
        Py_INCREF(fiber);
        Py_XDECREF(outcome);
        if (!error && (outcome = call_body(fiber)))
            Py_SETREF(fiber->result, outcome);
        else {
            error = error ? error : fetch_error();
            if (fiber->failure != Py_None)
                PyException_SetContext(error, Py_NewRef(fiber->failure));
            Py_SETREF(fiber->failure, error);
        }
        Py_DECREF(fiber);
    }
}

static PyMethodDef functions[] = {
    {"serve", speedups_serve, METH_VARARGS},
    {NULL},
};

int
stackful_add_pool(PyObject *module)
{
    if (import_greenlet() < 0)
        return -1;
    return PyModule_AddFunctions(module, functions);
}
