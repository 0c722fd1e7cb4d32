/* The common case of each call that a Lua script or a Go iterator makes in its inner loop.

   speed_up(), in yields.py, describes them. Each gets `rules`, the arguments of speed_up(). The
   first of those is the function as it is written in Python, which takes all the other cases. */

#define RULE(place) PyTuple_GET_ITEM(rules, place)
#define IN_PYTHON() PyObject_Vectorcall(RULE(0), args, nargs, kwnames)

static inline int
is_suspended_coroutine(Record *fiber)
{
    return fiber && fiber->symmetric == Py_True && fiber->state == py.SUSPENDED;
}

static PyObject *
lua_status(PyObject *rules, FAST_ARGS)
{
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
face_resume(PyObject *rules, FAST_ARGS)
{
    PyObject *here = NULL, *answer = NULL;
    Record *me = running(&here), *fiber = nargs && !kwnames ? fiber_of(args[0]) : NULL;
    if (fiber && fiber->state == py.SUSPENDED && (nargs == 1 || fiber->symmetric == Py_True))
        answer = resume_values(me, here, fiber, args, nargs, NULL);
    return answer || PyErr_Occurred() ? open_message(answer, args[0], py.settle) : IN_PYTHON();
}

static PyObject *
lua_resume(PyObject *rules, FAST_ARGS)
{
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
go_item(PyObject *rules, FAST_ARGS)
{
    return nargs == 1 && !kwnames ? PyTuple_Pack(2, args[0], Py_True) : IN_PYTHON();
}

static PyObject *unpack_rules; /* kept here, as a method's first argument is its instance */

static PyObject *
lua_unpack(PyObject *result, FAST_ARGS)
{
    PyObject *rules = unpack_rules, *exact = PyObject_GetAttr(result, RULE(2));
    if (exact == NULL)
        return NULL;
    Py_DECREF(exact);
    Py_ssize_t wanted = nargs == 1 && !kwnames ? PyNumber_AsSsize_t(args[0], NULL) : -1;
    PyErr_Clear(); /* Python will meet the same error */
    PyObject **values = &PyTuple_GET_ITEM(result, 1);
    if (wanted < 1 || exact != Py_None || Py_SIZE(result) != 2 || values[-1] != Py_True ||
        (PyTuple_Check(*values) && !PyTuple_CheckExact(*values)))
        return call_python(RULE(0), result, args, nargs, kwnames);
    Py_ssize_t count = PyTuple_Check(*values) ? Py_SIZE(*values) : 1;
    values = PyTuple_Check(*values) ? &PyTuple_GET_ITEM(*values, 0) : values;
    PyObject *all = PyTuple_New(wanted);
    for (Py_ssize_t i = 0; all && i < wanted; i++)
        PyTuple_SET_ITEM(all, i, Py_NewRef(i == 0 ? Py_True : i <= count ? values[i - 1] : Py_None));
    return all;
}

/* The twin of yield_values(), in a Coroutine. */
static inline Py_ALWAYS_INLINE PyObject *
yield_values(Record *me, PyObject *rules, int exact, FAST_ARGS)
{
    if (me && !kwnames && me->symmetric == Py_True) {
        PyObject *message = values_message(args, nargs);
        if (message == NULL)
            return NULL;
        if (may_suspend(me, me->no_yields))
            return (exact ? open_values : open_message)(suspend(me, me, message), me, py.receive);
        Py_DECREF(message);
    }
    return IN_PYTHON();
}

static PyObject *
lua_yield(PyObject *rules, FAST_ARGS)
{
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, rules, 0, args, nargs, kwnames));
}

static PyObject *
lua_yield_all(PyObject *rules, FAST_ARGS)
{
    Record *me = running(NULL);
    RETURN_PARKING(me, yield_values(me, rules, 1, args, nargs, kwnames));
}

/* Whether `callable` is one of the twin's functions that use RETURN_PARKING. */
static inline int
stackful_is_parking_call(PyObject *callable)
{
    if (!PyCFunction_CheckExact(callable))
        return (PyObject *)Py_TYPE(callable) == py.Emit;
    PyObject *(*function)(PyObject *, FAST_ARGS) =
        (PyObject *(*)(PyObject *, FAST_ARGS))(void (*)(void))PyCFunction_GET_FUNCTION(callable);
    return function == speedups_yield || function == bound_yield || function == lua_yield ||
           function == lua_yield_all || function == speedups_transfer;
}

static PyMethodDef sped_up[] = {
    FAST("status", lua_status, "status($self, co=None, /, *_)\n--\n\n"),
    FAST("resume", lua_resume, "resume($self, co=None, /, *values)\n--\n\n"),
    FAST("_resume_plainly", face_resume, "_resume_plainly($self, co, /, *values)\n--\n\n"),
    FAST("_one", go_item, "_one($self, v=None, /)\n--\n\n"),
    FAST("unpack", lua_unpack, "unpack($self, /, n)\n--\n\n"),
    FAST("yield_", lua_yield, "yield_($self, /, *values)\n--\n\n"),
    FAST("yield_all", lua_yield_all, "yield_all($self, /, *values)\n--\n\n"),
};

/* Return the C function that has the name of a Python one, or else the Python one itself. This is
   called once for each, and the docstring that it copies is never freed. */
static PyObject *
speedups_speed_up(PyObject *module, PyObject *rules)
{
    PyFunctionObject *twin = (PyFunctionObject *)RULE(0);
    PyMethodDef *def = sped_up;
    while (PyUnicode_CompareWithASCIIString(twin->func_name, def->ml_name) != 0)
        if (++def == sped_up + Py_ARRAY_LENGTH(sped_up))
            return Py_NewRef(twin);
    if (PyUnicode_Check(twin->func_doc) && strstr(def->ml_doc, "--\n\n")[4] == '\0') {
        PyObject *doc = PyUnicode_FromFormat("%s%U", def->ml_doc, twin->func_doc);
        if (doc == NULL || (def->ml_doc = PyUnicode_AsUTF8(doc)) == NULL)
            return NULL;
    }
    if (strcmp(def->ml_name, "unpack") != 0)
        return PyCFunction_NewEx(def, rules, twin->func_module);
    unpack_rules = Py_NewRef(rules);
    return PyDescr_NewMethod((PyTypeObject *)RULE(1), def);
}
