/* The bases of every handle: the plain case of a resume, and the prefetch buffer. */

/* If resuming or starting the handle's fiber is a plain case, return the fiber whose stack is to
   wake. Otherwise return NULL. */
static inline Record *
make_ready(Resumable *self, Record *me, PyObject *here, PyObject *message)
{
    Record *fiber = own_fiber(self);
    if (!fiber || !me || me->depth >= py.max_depth || !may_resume(me) ||
        !has_same_libraries(me))
        return NULL;
    if (fiber->state != py.CREATED)
        return link_to_wake(fiber, me, stackful_context(here), me->depth + 1, message);
    return message == Py_None && stackful_start((PyObject *)self, fiber, me, here) ? fiber : NULL;
}

/* Put `fiber` on the chain and wake `top`. Takes over `message`; returns the answer unopened. */
static inline Py_ALWAYS_INLINE PyObject *
resume(Record *fiber, Record *top, Record *me, PyObject *here, PyObject *message)
{
    fiber->depth = me->depth + 1;
    RELINK(me, child, fiber);
    SET(fiber->state, py.RUNNING);
    RELINK(fiber, parent, me);
    RELINK(fiber, resumer_stack, here);
    lend_exception(me, fiber);
    if (fiber->peer != Py_None && !is_envelope_of(py.CLOSE, message) &&
        message != py.STOP_FORWARDING)
        note_running(fiber, group_of(fiber));
    Py_INCREF(here); /* `resumer_stack` is cleared before this greenlet runs again */
    message = send_and_park(me, top, top->stack, message);
    Py_DECREF(here);
    if (me->peer != Py_None && me->closing == Py_False)
        note_running(me, group_of(me));
    return message;
}

/* Leave a resume to the rules. For a fiber with its own thread, they come to its `take_turn`. */
static Py_NO_INLINE PyObject *
resume_in_python(Resumable *self, Record *me, PyObject *value)
{
    if (!(self->fiber && has_own_thread(self->fiber) && me && IS_EMPTY(me->drops)))
        return PyObject_CallFunctionObjArgs(py.resume, self, value, NULL);
    PyObject *call[] = {Py_NewRef(self->fiber), (PyObject *)me, (PyObject *)self, value};
    PyObject *answer = PyObject_VectorcallMethod(py.take_turn, call, 4, NULL);
    Py_DECREF(call[0]);
    return answer;
}

/* Resume the handle's fiber, and return the answer for open_message. If Python did the resuming, it
   has opened the answer already, and opening it again changes nothing. */
static inline Py_ALWAYS_INLINE PyObject *
exchange(Resumable *self, PyObject *value)
{
    PyObject *here = NULL;
    Record *me = running(&here), *top = make_ready(self, me, here, value);
    if (top == NULL)
        return resume_in_python(self, me, value);
    return resume(LINK(self->fiber), top, me, here, Py_NewRef(value));
}

static PyObject *
resumable_resume(Resumable *self, FAST_ARGS)
{
    if (nargs > 1 || kwnames)
        return call_python(py.resume, self, args, nargs, kwnames);
    return open_message(exchange(self, nargs ? args[0] : Py_None), self, py.settle);
}

/* Whether the fiber's yields only pass a value on, so that yield_from may bypass them. */
static inline int
yields_as_is(Record *fiber)
{
    return fiber->hooks == py.NO_HOOKS && fiber->batch == Py_None && !needs_python(fiber);
}

static PyObject *
speedups_resume_forwarding(PyObject *module, FAST_ARGS)
{
    PyObject *here = NULL;
    Record *me = running(&here), *fiber = fiber_of(args[0]), *top = NULL;
    if (me && fiber && may_suspend(me, me->no_yields) && yields_as_is(me) && yields_as_is(fiber))
        top = make_ready((Resumable *)args[0], me, here, args[1]);
    if (top == NULL)
        return PyObject_Vectorcall(py.resume_forwarding, args, nargs, NULL);
    RELINK(fiber, forward_to, me->forward_to == Py_None ? (PyObject *)me : me->forward_to);
    Py_INCREF(fiber); /* the handle's __init__ could replace it meanwhile */
    PyObject *answer = resume(fiber, top, me, here, Py_NewRef(args[1]));
    RELINK(fiber, forward_to, Py_None);
    Py_DECREF(fiber);
    if (answer && is_envelope_of(py.RETURN, answer))
        return answer;
    return open_message(answer, args[0], py.settle);
}

static PyObject *
iterating_send(Resumable *self, FAST_ARGS)
{
    if (kwnames)
        return PyErr_Format(PyExc_TypeError, "generator.send() takes no keyword arguments");
    if (nargs != 1)
        return PyErr_Format(PyExc_TypeError,
                            "generator.send() takes exactly one argument (%zd given)", nargs);
    return open_message(exchange(self, args[0]), self, py.settle);
}

static PyObject *
iterating_next(Resumable *self)
{
    if (self->ready == NULL) {
        PyObject *message = exchange(self, Py_None);
        if (message != py.RETURNED_NONE)
            return open_message(message, self, py.settle);
        Py_DECREF(message);
        return NULL;
    }
    PyObject *item = NULL;
    Py_BEGIN_CRITICAL_SECTION(self->ready);
    Py_ssize_t size = PyList_GET_SIZE(self->ready);
    if (size > 0) {
        item = PyList_GET_ITEM(self->ready, size - 1);
        Py_SET_SIZE(self->ready, size - 1);
    }
    Py_END_CRITICAL_SECTION();
    return item ? item : PyObject_CallMethodNoArgs((PyObject *)self, py.refill);
}

/* The collector is told that a handle owns its suspended stack, but only while the fiber's weak
   reference points to that handle. A collection that finds the handle unreachable clears the weak
   reference, and then traverses the garbage again before it frees anything. This time the stack's
   references seem to come from outside, so nothing that the stack can reach is freed before the
   coroutine has been closed.
   A fiber that a finaliser starts gets its weak reference after that clearing, so its stack is not
   shown until that collection has ended. */
static int
resumable_traverse(Resumable *self, visitproc visit, void *arg)
{
    Py_VISIT(self->fiber);
    Py_VISIT(self->ready);
    Record *link = own_fiber(self);
    if (!link || link->state != py.SUSPENDED || link->scheduled == Py_True ||
        link->collection != Py_None || PySet_GET_SIZE(py.collecting) == 0 ||
        !stackful_is_owned_by(link, (PyObject *)self))
        return 0;
    return stackful_visit_chain(link, visit, arg);
}

static int
resumable_clear(Resumable *self)
{
    Py_CLEAR(self->fiber);
    Py_CLEAR(self->ready);
    return 0;
}

static void
resumable_dealloc(Resumable *self)
{
    PyObject_GC_UnTrack(self);
    resumable_clear(self);
    Py_TYPE(self)->tp_free(self);
}

static PyMemberDef resumable_members[] = {
    {"_fiber", T_OBJECT_EX, offsetof(Resumable, fiber)},
    {"_prefetched", T_OBJECT_EX, offsetof(Resumable, ready)},
    {NULL},
};

static PyMethodDef resumable_methods[] = {
    FAST("_resume", resumable_resume,
         "_resume($self, /, value=None)\n--\n\n"
         "Run to the next yield or to the end, and return the value yielded or returned."),
    {NULL},
};

static PyTypeObject stackful_resumable_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.Resumable",
    .tp_basicsize = sizeof(Resumable),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)resumable_dealloc,
    .tp_traverse = (traverseproc)resumable_traverse,
    .tp_clear = (inquiry)resumable_clear,
    .tp_members = resumable_members,
    .tp_methods = resumable_methods,
};

static PyMethodDef iterating_methods[] = {
    FAST("send", iterating_send,
         "send($self, value, /)\n--\n\nResume, making the pending yield return the argument."),
    {NULL},
};

static PyTypeObject iterating_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.Iterating",
    .tp_base = &stackful_resumable_type,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)iterating_next,
    .tp_methods = iterating_methods,
};
