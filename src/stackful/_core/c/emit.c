/* The base of `Emit`, in twins/bases.py, which is the callback that `pull` gives to its body.

   Only the call is in C. The Python class adds the fiber, attributes and weak references. */

typedef struct {
    PyObject_HEAD
    vectorcallfunc call;
} EmitBase;

static PyObject *
call_emit(PyObject *self, PyObject *const *args, size_t count, PyObject *kwnames)
{
    return bound_emit(SLOT(self, emit_fiber), args, PyVectorcall_NARGS(count), kwnames);
}

static PyTypeObject emit_base_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.EmitBase",
    .tp_basicsize = sizeof(EmitBase),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_VECTORCALL,
    .tp_vectorcall_offset = offsetof(EmitBase, call),
    .tp_call = PyVectorcall_Call,
};

static PyObject *
speedups_emitter(PyObject *module, PyObject *fiber)
{
    PyObject *self = PyType_GenericAlloc((PyTypeObject *)py.Emit, 0);
    if (self == NULL)
        return NULL;
    ((EmitBase *)self)->call = call_emit;
    SLOT(self, emit_fiber) = Py_NewRef(fiber);
    return self;
}
