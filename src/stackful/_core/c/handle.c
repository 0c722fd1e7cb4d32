/* The bases of every handle: the plain case of a resume, and the prefetch buffer. */

#include "switch.h"
#include <structmember.h>

/* The twin of lend(), for a fiber that holds no other. It may run finalisers. */
static Py_NO_INLINE void
lend_context(Record *fiber, Record *me, PyObject *context)
{
    if (!context || fiber->state != py.SUSPENDED || fiber->child != Py_None ||
        fiber->drops != me->drops || fiber->is_task == Py_True)
        return;
    PyObject *own = PyObject_GetAttr(fiber->stack, py.gr_context);
    if (own == fiber->context && PyObject_SetAttr(fiber->stack, py.gr_context, context) == 0)
        SET(fiber->context, context);
    PyErr_Clear(); /* the Python path will meet it again */
    Py_XDECREF(own);
}

/* The link to wake if `me` can plainly resume or start the handle's fiber, or else NULL. */
static inline Record *
make_ready(Resumable *self, Record *me, PyObject *here, PyObject *message)
{
    Record *fiber = own_fiber(self);
    if (!fiber || !me)
        return NULL;
    PyObject *context = stackful_context(here);
    if (fiber->context != context)
        lend_context(fiber, me, context);
    if (me->depth >= py.max_depth || !may_resume(me) || !has_same_libraries(me))
        return NULL;
    if (fiber->state != py.CREATED)
        return link_to_wake(fiber, me, context, me->depth + 1, message);
    return message == Py_None && stackful_start((PyObject *)self, fiber, me, here) ? fiber : NULL;
}

/* Put `fiber` on the chain and wake `top`. Takes over `message`, and returns the answer unopened. */
static inline Py_ALWAYS_INLINE PyObject *
resume(Record *fiber, Record *top, Record *me, PyObject *here, PyObject *message)
{
    stackful_latest = top;
    lend_inwards(me, fiber);
    fiber->depth = me->depth + 1;
    SET(me->child, fiber);
    SET(fiber->state, py.RUNNING);
    SET(fiber->parent, me);
    SET(fiber->back, here);
    Py_INCREF(here); /* `back` is cleared before this greenlet runs again */
    message = cross(me, top, top->stack, message);
    Py_DECREF(here);
    return message;
}

/* Resume by the plain path or by Python's, whose answer is already open. */
static inline Py_ALWAYS_INLINE PyObject *
exchange(Resumable *self, PyObject *value)
{
    PyObject *here = NULL;
    Record *me = running(&here), *top = make_ready(self, me, here, value);
    if (top == NULL)
        return PyObject_CallFunctionObjArgs(py.resume, self, value, NULL);
    return resume(LINK(self->fiber), top, me, here, Py_NewRef(value));
}

static PyObject *
resumable_resume(Resumable *self, FAST_ARGS)
{
    if (nargs > 1 || kwnames)
        return call_python(py.resume, self, args, nargs, kwnames);
    return open_message(exchange(self, nargs ? args[0] : Py_None), self, py._settle);
}

/* Resume a suspended coroutine with exactly these values, and return the answer unopened.
   If that is not a plain case, return NULL with no error set. */
static inline Py_ALWAYS_INLINE PyObject *
exchange_values(PyObject *handle, PyObject *const *values, Py_ssize_t count)
{
    Record *fiber = fiber_of(handle);
    if (!fiber || fiber->state != py.SUSPENDED || (count && fiber->symmetric != Py_True))
        return NULL;
    PyObject *here = NULL;
    PyObject *message =
        fiber->symmetric == Py_True ? values_message(values, count) : Py_NewRef(Py_None);
    if (message == NULL)
        return NULL;
    Record *me = running(&here), *top = make_ready((Resumable *)handle, me, here, message);
    if (top)
        return resume(fiber, top, me, here, message);
    Py_DECREF(message);
    return NULL;
}

/* `closure` holds the arguments of resume_or(). */
static PyObject *
bound_resume(PyObject *closure, FAST_ARGS)
{
    PyObject *handle = PyTuple_GET_ITEM(closure, 1);
    PyObject *answer = kwnames ? NULL : exchange_values(handle, args, nargs);
    if (answer || PyErr_Occurred())
        return open_message(answer, handle, py._settle);
    return call_python(PyTuple_GET_ITEM(closure, 0), handle, args, nargs, kwnames);
}

static PyObject *
speedups_resume_or(PyObject *module, PyObject *args)
{
    static PyMethodDef def = FAST("resume", bound_resume, NULL);
    return PyCFunction_New(&def, args);
}

static PyObject *
speedups_resume_values(PyObject *module, FAST_ARGS)
{
    PyObject *answer = exchange_values(args[0], &PyTuple_GET_ITEM(args[1], 0), Py_SIZE(args[1]));
    if (answer == NULL)
        return PyErr_Occurred() ? NULL : PyObject_Vectorcall(py.resume_values, args, nargs, NULL);
    return is_signal_of(py.RETURN, answer) ? answer : open_values(answer, args[0], py._settle);
}

/* `rules` holds the arguments of resume_as(). */
static PyObject *
face_resume(PyObject *rules, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = nargs && !kwnames ? fiber_of(args[0]) : NULL;
    int plain = me && me->closing == Py_False && fiber && fiber->symmetric == Py_True;
    PyObject *answer = plain ? exchange_values(args[0], args + 1, nargs - 1) : NULL;
    if (answer == NULL && !PyErr_Occurred())
        return PyObject_Vectorcall(PyTuple_GET_ITEM(rules, 0), args, nargs, kwnames);
    if (answer && !is_signal(answer))
        plain = answer != Py_None && !PyTuple_Check(answer);
    else
        plain = answer && is_signal_of(py.VALUES, answer) &&
                PyTuple_GET_SIZE(SLOT(answer, Signal, payload)) != 1;
    if (plain) {
        PyObject *value = open_message(answer, args[0], py._settle);
        answer = stackful_new_pair(PyTuple_GET_ITEM(rules, 2), Py_True, value);
        Py_DECREF(value);
        return answer;
    }
    if (answer && !is_signal_of(py.RETURN, answer))
        answer = open_values(answer, args[0], py._settle);
    if (answer == NULL && me->closing == Py_False && PyErr_ExceptionMatches(PyExc_Exception))
        answer = fetch_error();
    if (answer)
        Py_SETREF(answer,
                  PyObject_CallFunctionObjArgs(PyTuple_GET_ITEM(rules, 1), args[0], answer, NULL));
    return answer;
}

static PyObject *
speedups_resume_as(PyObject *module, PyObject *rules)
{
    static PyMethodDef def =
        FAST("resume", face_resume, "resume($self, co=None, /, *values)\n--\n\n");
    return PyCFunction_New(&def, rules);
}

static inline int
yields_as_is(Record *fiber)
{
    return fiber->ending == Py_None && fiber->divert == Py_None && fiber->batch == Py_None &&
           !fiber->libraries;
}

static PyObject *
speedups_send_through(PyObject *module, FAST_ARGS)
{
    PyObject *here = NULL;
    Record *me = running(&here), *fiber = fiber_of(args[0]), *top = NULL;
    if (me && fiber && may_suspend(me, me->no_yields) && yields_as_is(me) && yields_as_is(fiber))
        top = make_ready((Resumable *)args[0], me, here, args[1]);
    if (top == NULL)
        return PyObject_Vectorcall(py.send_through, args, nargs, NULL);
    SET(fiber->outlet, me->outlet == Py_None ? (PyObject *)me : me->outlet);
    PyObject *answer = resume(fiber, top, me, here, Py_NewRef(args[1]));
    SET(fiber->outlet, Py_None);
    if (answer && is_signal_of(py.RETURN, answer))
        return answer;
    return open_message(answer, args[0], py._settle);
}

static PyObject *
iterating_send(Resumable *self, FAST_ARGS)
{
    if (kwnames)
        return PyErr_Format(PyExc_TypeError, "generator.send() takes no keyword arguments");
    if (nargs != 1)
        return PyErr_Format(PyExc_TypeError,
                            "generator.send() takes exactly one argument (%zd given)", nargs);
    return open_message(exchange(self, args[0]), self, py._settle);
}

static PyObject *
iterating_next(Resumable *self)
{
    if (self->ready == NULL) {
        PyObject *message = exchange(self, Py_None);
        if (message != py.RETURNED_NONE)
            return open_message(message, self, py._settle);
        Py_DECREF(message);
        return NULL;
    }
    Py_ssize_t size = PyList_GET_SIZE(self->ready);
    if (size == 0)
        return PyObject_CallMethodNoArgs((PyObject *)self, py._refill);
    Py_SET_SIZE(self->ready, size - 1);
    return PyList_GET_ITEM(self->ready, size - 1);
}

/* A suspended stack is shown as its handle's only while the fiber's weak reference to that
   handle stands. A collection that finds the handle unreachable clears the reference, and then
   looks again before it frees anything. That look sees the stack's references as outside ones,
   so nothing that the stack can reach is freed before the coroutine has been closed.
   A fiber that a finaliser starts gets its reference after that clearing, so it is not shown until
   that collection has ended. */
static int
resumable_traverse(Resumable *self, visitproc visit, void *arg)
{
    Py_VISIT(self->fiber);
    Py_VISIT(self->ready);
    Record *link = own_fiber(self);
    if (!link || link->state != py.SUSPENDED || link->is_task == Py_True ||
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

static PyTypeObject IteratingType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core.c._speedups.Iterating",
    .tp_base = &stackful_resumable_type,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)iterating_next,
    .tp_methods = iterating_methods,
};

static PyMethodDef handle_functions[] = {
    {"resume_or", speedups_resume_or, METH_VARARGS},
    {"resume_as", speedups_resume_as, METH_VARARGS},
    FAST("resume_values", speedups_resume_values, NULL),
    FAST("send_through", speedups_send_through, NULL),
    {NULL},
};
