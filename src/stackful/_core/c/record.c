/* The twin of fiber.py: the fields of a fiber, where the switch can reach them directly. */

/* A record that Python's `Record.__init__` has filled in, at import. New ones are copies of it. */
static Record *defaults;

static PyObject *
record_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    if (defaults == NULL) /* the import was cut short before configure() */
        return PyErr_Format(PyExc_ImportError, "stackful");
    Record *self = (Record *)type->tp_alloc(type, 0);
#define COPY(name) self->name = Py_NewRef(defaults->name);
    if (self) {
        PLAIN_FIELDS(COPY)
        BODY_FIELDS(COPY)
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
visit_body_fields(Record *self, visitproc visit, void *arg)
{
    BODY_FIELDS(VISIT)
    return 0;
}

/* Visit the references that the collector cannot see by itself: the body's fields and the stacks
   of a suspended fiber, and of each fiber that it holds. */
static int
stackful_visit_chain(Record *fiber, visitproc visit, void *arg)
{
    int result = 0;
    for (Record *link = fiber; (PyObject *)link != Py_None && !result; link = LINK(link->child))
        for (Record *each = link; (PyObject *)each != Py_None && !result; each = LINK(each->outer))
            if (!(result = visit_body_fields(each, visit, arg)))
                result = stackful_visit_stack(each, visit, arg);
    return result;
}

/* While a fiber is live, its handle shows the BODY_FIELDS: see resumable_traverse. */
static int
record_traverse(Record *self, visitproc visit, void *arg)
{
    PLAIN_FIELDS(VISIT)
    if (self->state == py.SUSPENDED || self->state == py.RUNNING)
        return 0;
    return visit_body_fields(self, visit, arg);
}

static int
record_clear(Record *self)
{
    if (last_woken == self)
        last_woken = NULL;
    PLAIN_FIELDS(CLEAR)
    BODY_FIELDS(CLEAR)
    Py_CLEAR(self->executor);
    return 0;
}

static void
record_dealloc(Record *self)
{
    PyObject_GC_UnTrack(self);
    record_clear(self);
    Py_TYPE(self)->tp_free(self);
}

/* The twin of Record.__call__, which control-C cannot cut short. */
static PyObject *
record_on_drop(Record *self, PyObject *args, PyObject *kwargs)
{
    if (may_be_collecting())
        stackful_rescue(self);
    SET(self->dropped, Py_True);
    if (PyList_Append(self->drops, (PyObject *)self) < 0)
        return NULL;
    PyObject *call[] = {py.close_drops_soon, self->thread};
    return speedups_safe_to_switch(NULL, call, 2, NULL);
}

#define MEMBER(name) {#name, T_OBJECT_EX, offsetof(Record, name)},
static PyMemberDef record_members[] = {
    {"depth", T_PYSSIZET, offsetof(Record, depth)},
    {"libraries", T_PYSSIZET, offsetof(Record, libraries)},
    PLAIN_FIELDS(MEMBER) BODY_FIELDS(MEMBER){NULL},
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
    .tp_call = (ternaryfunc)record_on_drop,
};
