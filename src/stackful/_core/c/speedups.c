/* The module of the C twin, and what Python tells it at import.

   The parts are compiled as one unit, so that a switch takes few C frames: greenlet copies those
   at every switch, and keeps them for every suspended stack. */

#include "cpython.c"
#include "foreign.c"
#include "handle.c"
#include "pool.c"
#include "record.c"
#include "stack.c"
#include "yields.c"

static int
find_slot(PyObject *type, const char *name, Py_ssize_t *offset)
{
    PyObject *slot = PyObject_GetAttrString(type, name);
    int found = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
    if (found)
        *offset = ((PyMemberDescrObject *)slot)->d_member->offset;
    else if (slot)
        PyErr_Format(PyExc_TypeError, "%R is not a slot", slot);
    Py_XDECREF(slot);
    return found;
}

/* What this takes stays for the life of the process. */
static PyObject *
speedups_configure(PyObject *module, PyObject *rules)
{
#define TAKE(name) && (py.name = PyMapping_GetItemString(rules, #name))
#define FIND(type, name) && find_slot(py.type, #name, &py.type##_##name)
    if (!(1 RULES(TAKE) TAKE(CREATED) TAKE(SUSPENDED) TAKE(RUNNING) TAKE(DONE) SLOTS(FIND)))
        return NULL;
    py.max_depth = PyLong_AsLong(py.MAX_DEPTH);
    py.max_idle = PyLong_AsLong(py.MAX_IDLE);
    return stackful_meet_cpython() < 0 ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef speedups_methods[] = {
    {"set_defaults", stackful_set_defaults, METH_O},
    {"configure", speedups_configure, METH_O},
    {NULL},
};

static PyModuleDef speedups_module = {
    PyModuleDef_HEAD_INIT, "stackful._core.c._speedups", NULL, -1, speedups_methods,
};

PyMODINIT_FUNC
PyInit__speedups(void)
{
#define INTERN(name) && (py.name = PyUnicode_InternFromString(#name))
#define ADD(part) && PyModule_AddFunctions(module, part##_functions) == 0
#define ADD_TYPE(type) && PyModule_AddType(module, &type) == 0
    PyGreenlet_Import();
    PyObject *module = _PyGreenlet_API NAMES(INTERN) ? PyModule_Create(&speedups_module) : NULL;
    if (module ADD(foreign) ADD(handle) ADD(pool) ADD(record) ADD(stack) ADD(yields)
            ADD_TYPE(stackful_record_type) ADD_TYPE(stackful_resumable_type) ADD_TYPE(IteratingType)
        && PyModule_AddIntConstant(module, "sees_stacks", SEES_STACKS) == 0)
        return module;
    Py_XDECREF(module);
    return NULL;
}
