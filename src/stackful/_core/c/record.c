/* The twin of record.py: the fields of a fiber, where the switch can reach them directly. */

#include "switch.h"
#include <structmember.h>

static Record *defaults;

static PyObject *
record_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    Record *self = (Record *)type->tp_alloc(type, 0);
#define COPY(name) self->name = Py_NewRef(defaults->name);
    if (self && defaults) {
        PLAIN_FIELDS(COPY)
        CARGO_FIELDS(COPY)
    }
    return (PyObject *)self;
}

/* The twin of new_fiber(), where there is no face and no keyword. */
static PyObject *
speedups_new_fiber(PyObject *module, FAST_ARGS)
{
    if (kwnames || nargs < 3 || (nargs > 3 && args[3] != Py_None) ||
        (nargs > 4 && PyObject_IsTrue(args[4])))
        return PyObject_Vectorcall(py.new_fiber, args, nargs, kwnames);
    Record *self = (Record *)record_new((PyTypeObject *)py.Fiber, NULL, NULL);
    if (self) {
        SET(self->fn, args[0]);
        SET(self->args, args[1]);
        SET(self->origin, args[2]);
    }
    return (PyObject *)self;
}

static int
record_init(Record *self, PyObject *args, PyObject *kwargs)
{
    PyObject *fn, *arguments, *origin;
    if (!PyArg_UnpackTuple(args, "Record", 3, 3, &fn, &arguments, &origin))
        return -1;
    SET(self->fn, fn);
    SET(self->args, arguments);
    SET(self->origin, origin);
    return 0;
}

#define VISIT(name) Py_VISIT(self->name);
#define CLEAR(name) Py_CLEAR(self->name);

static int
visit_cargo(Record *self, visitproc visit, void *arg)
{
    CARGO_FIELDS(VISIT)
    Py_VISIT(self->handled.value);
    return 0;
}

static int
stackful_visit_chain(Record *fiber, visitproc visit, void *arg)
{
    int result = 0;
    for (Record *link = fiber; (PyObject *)link != Py_None && !result; link = (Record *)link->child)
        if (!(result = visit_cargo(link, visit, arg)))
            result = stackful_visit_stack(link, visit, arg);
    return result;
}

static int
record_traverse(Record *self, visitproc visit, void *arg)
{
    PLAIN_FIELDS(VISIT)
    if (self->state == py.SUSPENDED || self->state == py.RUNNING)
        return 0;
    return visit_cargo(self, visit, arg);
}

static int
record_clear(Record *self)
{
    PLAIN_FIELDS(CLEAR)
    CARGO_FIELDS(CLEAR)
    Py_CLEAR(self->handled.value);
    return 0;
}

static void
record_dealloc(Record *self)
{
    if (stackful_latest == self)
        stackful_latest = NULL;
    PyObject_GC_UnTrack(self);
    record_clear(self);
    Py_TYPE(self)->tp_free(self);
}

/* The twin of Record.on_drop, which control-C cannot cut short. */
static PyObject *
record_on_drop(Record *self, PyObject *args, PyObject *kwargs)
{
    if (may_be_collecting())
        stackful_rescue(self);
    SET(self->dropped, Py_True);
    if (PyList_Append(self->drops, (PyObject *)self) < 0)
        return NULL;
    PyObject *attend = PyObject_GetAttrString(self->thread, "attend");
    PyObject *result = attend ? stackful_sheltered(attend, NULL, 0) : NULL;
    Py_XDECREF(attend);
    return result;
}

static PyMethodDef record_methods[] = {
    {"on_drop", (PyCFunction)(void (*)(void))record_on_drop, METH_VARARGS | METH_KEYWORDS},
    {NULL},
};

#define MEMBER(name) {#name, T_OBJECT_EX, offsetof(Record, name)},
static PyMemberDef record_members[] = {
    {"depth", T_PYSSIZET, offsetof(Record, depth)},
    {"libraries", T_PYSSIZET, offsetof(Record, libraries)},
    {"room", T_PYSSIZET, offsetof(Record, room)},
    PLAIN_FIELDS(MEMBER) CARGO_FIELDS(MEMBER){NULL},
};

static PyTypeObject stackful_record_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.Record",
    .tp_basicsize = sizeof(Record),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = record_new,
    .tp_init = (initproc)record_init,
    .tp_dealloc = (destructor)record_dealloc,
    .tp_traverse = (traverseproc)record_traverse,
    .tp_clear = (inquiry)record_clear,
    .tp_members = record_members,
    .tp_methods = record_methods,
    .tp_call = (ternaryfunc)record_on_drop,
};

static PyObject *
stackful_set_defaults(PyObject *module, PyObject *fill)
{
    defaults = (Record *)stackful_record_type.tp_alloc(&stackful_record_type, 0);
    return defaults ? PyObject_CallOneArg(fill, (PyObject *)defaults) : NULL;
}

static PyMethodDef record_functions[] = {
    FAST("new_fiber", speedups_new_fiber, NULL),
    {NULL},
};
