/* What stands in where CPython's private layout is not known. */

#define SEES_STACKS 0

static int stackful_meet_cpython(void) { return 0; }
static long stackful_recursion_depth(void) { return -1; }
static PyObject *stackful_parked_frame(Record *fiber) { Py_RETURN_NONE; }
static int stackful_is_owned_by(Record *fiber, PyObject *handle) { return 0; }
static int stackful_visit_stack(Record *link, visitproc visit, void *arg) { return 0; }
static void stackful_rescue(Record *fiber) {}
static void stackful_set_context(PyObject *context) {} /* the Python rules start and end bodies */

static PyObject *
stackful_new_pair(PyObject *kind, PyObject *first, PyObject *second)
{
    return PyObject_CallFunctionObjArgs(kind, first, second, NULL);
}

static PyObject *
stackful_context(PyObject *here)
{
    PyObject *context = PyObject_GetAttr(here, py.gr_context);
    Py_XDECREF(context); /* the thread owns it */
    return context == Py_None ? NULL : context;
}

static PyObject *
stackful_own_exception(Record *me)
{
    PyObject *error = PyErr_GetHandledException();
    Py_XDECREF(error); /* the `except` block owns it */
    return error;
}

static PyObject *
stackful_call_apart(Record *fiber, PyObject *callable, PyObject *const *args, size_t count,
                    PyObject *names)
{
    return PyObject_Vectorcall(callable, args, count, names);
}

static PyObject *
stackful_sheltered(PyObject *callable, PyObject *const *args, size_t count)
{
    return PyObject_Vectorcall(callable, args, count, NULL);
}

static PyObject *
stackful_hiding_own_exception(Record *me, PyObject *callable, PyObject *const *args, size_t count)
{
    return PyObject_Vectorcall(callable, args, count, NULL);
}

static PyObject *
stackful_switch(Record *me, PyObject *stack)
{
    return PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
}
