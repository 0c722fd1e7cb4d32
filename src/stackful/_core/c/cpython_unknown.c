/* The functions of cpython.c and its parts, for where CPython's private layout is not known. Each
   does the least that is safe. */

static int stackful_knows_cpython(void) { return 1; } /* as far as it needs to */
static int stackful_meet_cpython(void) { return 0; }
static long stackful_recursion_depth(void) { return -1; }
static long stackful_calls_left(void) { return 0; } /* the Python twin decides */
static PyObject *speedups_parked_frame(PyObject *module, PyObject *fiber) { Py_RETURN_NONE; }
static int stackful_is_owned_by(Record *fiber, PyObject *handle) { return 0; }
static int stackful_visit_stack(Record *link, visitproc visit, void *arg) { return 0; }
static int stackful_reveal(PyThreadState *tstate, PyObject *stack) { return 0; }
static char *stackful_entry_above(void **frame, char *tip) { return NULL; }
static void stackful_rescue(Record *fiber) {}
static void stackful_set_context(PyObject *context) {} /* the Python rules start and end bodies */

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
speedups_safe_to_switch(PyObject *module, FAST_ARGS)
{
    return PyObject_Vectorcall(args[0], args + 1, nargs - 1, NULL);
}

/* These too only make the call. */
#define speedups_hiding_own_exception speedups_safe_to_switch
#define stackful_call_as_body(fiber, ...) PyObject_Vectorcall(__VA_ARGS__)

static PyObject *
stackful_switch(Record *me, PyObject *stack)
{
    return PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
}
