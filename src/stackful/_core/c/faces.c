/* The twin of faces.py: the common case of each call that a Lua script or a Go iterator makes in its
   inner loop. The table at the end lists them. */

/* The base of FastPath. */
typedef struct {
    PyObject_HEAD
    vectorcallfunc call;
    PyObject *rules; /* a tuple: the function as it is written in Python, and what the path needs */
} FastPath;

#define PATH_ARGS PyObject *self, PyObject *const *args, size_t count, PyObject *kwnames
#define RULE(place) PyTuple_GET_ITEM(((FastPath *)self)->rules, place)
#define IN_PYTHON() PyObject_Vectorcall(RULE(0), args, count, kwnames)

static inline int
is_suspended_coroutine(Record *fiber)
{
    return fiber && fiber->symmetric == Py_True && fiber->state == py.SUSPENDED;
}

static PyObject *
lua_status(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    Record *fiber = nargs && !kwnames ? fiber_of(args[0]) : NULL;
    return is_suspended_coroutine(fiber) ? Py_NewRef(RULE(1)) : IN_PYTHON();
}

/* Whether packing what a coroutine has yielded still tells how many values that was. */
static inline int
packs_exactly(PyObject *answer)
{
    if (!is_envelope(answer))
        return answer != Py_None && !PyTuple_Check(answer);
    return is_envelope_of(py.VALUES, answer) && Py_SIZE(SLOT(answer, envelope_payload)) != 1;
}

/* Make (True, value) as an instance of a subclass of tuple. This takes over `value`. */
static inline PyObject *
new_success(PyTypeObject *kind, PyObject *value)
{
    PyObject *pair = kind->tp_alloc(kind, 2);
    if (pair == NULL) {
        Py_DECREF(value);
        return NULL;
    }
    PyTuple_SET_ITEM(pair, 0, Py_NewRef(Py_True));
    PyTuple_SET_ITEM(pair, 1, value);
#if PY_MINOR_VERSION >= 14
    ((PyTupleObject *)pair)->ob_hash = -1; /* not yet worked out */
#endif
    return pair;
}

/* Resume the handle that is the first argument with exactly the others, and return the answer
   unopened. If that is not a plain case, return NULL with no error set. */
static inline Py_ALWAYS_INLINE PyObject *
resume_values(Record *me, PyObject *here, Record *fiber, FAST_ARGS)
{
    PyObject *message =
        fiber->symmetric == Py_True ? values_message(args + 1, nargs - 1) : Py_NewRef(Py_None);
    Record *top = message ? make_ready((Resumable *)args[0], me, here, message) : NULL;
    if (top)
        return resume(fiber, top, me, here, message);
    Py_XDECREF(message);
    return NULL;
}

static PyObject *
face_resume(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    PyObject *here = NULL, *answer = NULL;
    Record *me = running(&here), *fiber = nargs && !kwnames ? fiber_of(args[0]) : NULL;
    if (fiber && fiber->state == py.SUSPENDED && (nargs == 1 || fiber->symmetric == Py_True))
        answer = resume_values(me, here, fiber, args, nargs, NULL);
    return answer || PyErr_Occurred() ? open_message(answer, args[0], py.settle) : IN_PYTHON();
}

static PyObject *
lua_resume(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    PyObject *here = NULL, *answer = NULL;
    Record *me = running(&here), *fiber = nargs && !kwnames ? fiber_of(args[0]) : NULL;
    if (me && me->closing == Py_False && is_suspended_coroutine(fiber))
        answer = resume_values(me, here, fiber, args, nargs, NULL);
    if (answer == NULL && !PyErr_Occurred())
        return IN_PYTHON();
    if (answer && packs_exactly(answer))
        return new_success((PyTypeObject *)RULE(2), open_message(answer, args[0], py.settle));
    if (answer && !is_envelope_of(py.RETURN, answer))
        answer = open_values(answer, args[0], py.settle);
    if (answer == NULL && me->closing == Py_False && PyErr_ExceptionMatches(PyExc_Exception))
        answer = fetch_error();
    if (answer)
        Py_SETREF(answer, PyObject_CallFunctionObjArgs(RULE(1), args[0], answer, NULL));
    return answer;
}

static PyObject *
go_item(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    return nargs == 1 && !kwnames ? PyTuple_Pack(2, args[0], Py_True) : IN_PYTHON();
}

/* The arguments of fast_unpack(). They are kept here, as a method's first is its instance. */
static PyObject *unpack_in_python, *name_of_exact;

static PyObject *
lua_unpack(PyObject *result, FAST_ARGS)
{
    PyObject *exact = PyObject_GetAttr(result, name_of_exact);
    if (exact == NULL)
        return NULL;
    Py_DECREF(exact);
    Py_ssize_t wanted = nargs == 1 && !kwnames ? PyNumber_AsSsize_t(args[0], NULL) : -1;
    PyErr_Clear(); /* Python will meet the same error */
    PyObject **values = &PyTuple_GET_ITEM(result, 1);
    if (wanted < 1 || exact != Py_None || Py_SIZE(result) != 2 || values[-1] != Py_True ||
        (PyTuple_Check(*values) && !PyTuple_CheckExact(*values)))
        return call_python(unpack_in_python, result, args, nargs, kwnames);
    Py_ssize_t count = PyTuple_Check(*values) ? Py_SIZE(*values) : 1;
    values = PyTuple_Check(*values) ? &PyTuple_GET_ITEM(*values, 0) : values;
    PyObject *all = PyTuple_New(wanted);
    for (Py_ssize_t i = 0; all && i < wanted; i++)
        PyTuple_SET_ITEM(all, i, Py_NewRef(i == 0 ? Py_True : i <= count ? values[i - 1] : Py_None));
    return all;
}

static PyMethodDef unpack_def = FAST(
    "unpack", lua_unpack,
    "unpack($self, /, n)\n--\n\n"
    "Return `n` values as a Lua assignment would: `ok` first, padded with None.\n\n"
    "A tuple that was yielded counts as several values here, as it does in `value`.");

static PyObject *
speedups_fast_unpack(PyObject *module, PyObject *args)
{
    PyObject *in_python, *name;
    PyTypeObject *pair;
    if (!PyArg_ParseTuple(args, "OO!U", &in_python, &PyType_Type, &pair, &name))
        return NULL;
    Py_XSETREF(unpack_in_python, Py_NewRef(in_python));
    Py_XSETREF(name_of_exact, Py_NewRef(name));
    return PyDescr_NewMethod(pair, &unpack_def);
}

/* The twin of yield_values(), in a Coroutine. */
static inline Py_ALWAYS_INLINE PyObject *
yield_values(Record *me, int exact, PATH_ARGS)
{
    if (me && !kwnames && me->symmetric == Py_True) {
        PyObject *message = values_message(args, PyVectorcall_NARGS(count));
        if (message == NULL)
            return NULL;
        if (may_suspend(me, me->no_yields))
            return (exact ? open_values : open_message)(suspend(me, me, message), me, py.receive);
        Py_DECREF(message);
    }
    return IN_PYTHON();
}

static PyObject *
lua_yield(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, 0, self, args, count, kwnames));
}

static PyObject *
lua_yield_all(PATH_ARGS)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(count);
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, 1, self, args, count, kwnames));
}

static const struct {
    const char *name;
    vectorcallfunc call;
} fast_paths[] = {
    /* fn(handle, *values), where the handle itself settles the answer. */
    {"resume", face_resume},
    /* fn(v), which makes the item (v, True). */
    {"Go item", go_item},
    /* fn(co), of a suspended coroutine. Its one rule is the word for that. */
    {"Lua status", lua_status},
    /* fn(co, *values), with the rules `finish` and `pair`. It gives pair(True, packed values) if
       that tells how many were yielded. Otherwise it gives finish(co, outcome), where the outcome
       may also be a return or an Exception. */
    {"Lua resume", lua_resume},
    /* fn(*values), where that comes to a plain yield_values(), packed or exact. */
    {"Lua yield", lua_yield},
    {"Lua yield_all", lua_yield_all},
};

/* FastPath(name, rules). Each is made at import, and is never freed. */
static PyObject *
fast_path_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    const char *name;
    PyObject *rules;
    if (!PyArg_ParseTuple(args, "sO!", &name, &PyTuple_Type, &rules))
        return NULL;
    type->tp_flags |= Py_TPFLAGS_HAVE_VECTORCALL; /* not inherited on 3.11 */
    for (size_t i = 0; i < Py_ARRAY_LENGTH(fast_paths); i++) {
        if (strcmp(name, fast_paths[i].name) != 0)
            continue;
        FastPath *self = (FastPath *)type->tp_alloc(type, 0);
        if (self) {
            self->call = fast_paths[i].call;
            self->rules = Py_NewRef(rules);
        }
        return (PyObject *)self;
    }
    PyErr_SetObject(PyExc_KeyError, PyTuple_GET_ITEM(args, 0));
    return NULL;
}

static PyTypeObject fast_path_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.FastPathBase",
    .tp_basicsize = sizeof(FastPath),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_VECTORCALL,
    .tp_new = fast_path_new,
    .tp_vectorcall_offset = offsetof(FastPath, call),
    .tp_call = PyVectorcall_Call,
};

/* Whether `callable` is one of the twin's functions that use RETURN_PARKING. */
static inline int
stackful_is_parking_call(PyObject *callable)
{
    if (PyObject_TypeCheck(callable, &fast_path_type)) {
        vectorcallfunc call = ((FastPath *)callable)->call;
        return call == lua_yield || call == lua_yield_all;
    }
    if (!PyCFunction_CheckExact(callable))
        return (PyObject *)Py_TYPE(callable) == py.Emit;
    PyObject *(*function)(PyObject *, FAST_ARGS) =
        (PyObject *(*)(PyObject *, FAST_ARGS))(void (*)(void))PyCFunction_GET_FUNCTION(callable);
    return function == speedups_yield || function == bound_yield || function == speedups_transfer;
}
