/* The module of the C twin, and what Python tells it at import. */

#include "speedups.h"

PyObject *py_resume, *py_prepare, *py_yield_named, *py_yield_, *py_wait, *py_emit, *py_transfer;
PyObject *py_disturbed, *py_running, *py_call_body;
PyObject *returned_none, *nothing;
long max_depth;
PyObject *s_fiber, *s_settle, *s_receive, *s_refill;

static PyObject *
speedups_configure(PyObject *module, PyObject *args)
{
    PyObject *rules;
    if (!PyArg_ParseTuple(args, "OOOOO!l", &rules, &py_call_body, &returned_none, &nothing,
                          &PySet_Type, &stackful_collecting, &max_depth))
        return NULL;
    Py_INCREF(args); /* these stay for the life of the process */
#define RULE(name) (py_##name = PyObject_GetAttrString(rules, #name))
    if (!(RULE(resume) && RULE(prepare) && RULE(yield_named) && RULE(yield_) && RULE(wait) &&
          RULE(emit) && RULE(transfer) && RULE(disturbed) && RULE(running)))
        return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef speedups_methods[] = {
    {"set_defaults", stackful_set_defaults, METH_O},
    {"configure", speedups_configure, METH_VARARGS},
    {NULL},
};

static PyModuleDef speedups_module = {
    PyModuleDef_HEAD_INIT, "stackful._core.c._speedups", NULL, -1, speedups_methods,
};

PyMODINIT_FUNC
PyInit__speedups(void)
{
#define INTERN(variable, text) (variable = PyUnicode_InternFromString(text))
    if (!(INTERN(s_fiber, "_stackful_fiber") && INTERN(s_settle, "_settle") &&
          INTERN(s_receive, "receive") && INTERN(s_refill, "_refill")))
        return NULL;
    stackful_suspended = PyLong_FromLong(1);
    stackful_running = PyLong_FromLong(2);
    PyObject *module = PyModule_Create(&speedups_module);
    if (module && (PyModule_AddType(module, &stackful_record_type) < 0 ||
                   stackful_add_switch(module) < 0 || stackful_add_handles(module) < 0 ||
                   stackful_add_pool(module) < 0 ||
                   PyModule_AddIntConstant(module, "sees_stacks", stackful_sees_stacks) < 0))
        Py_CLEAR(module);
    return module;
}
