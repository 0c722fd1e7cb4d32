/* The bases of every handle: the plain case of a resume, and the prefetch buffer. */

#include "switch.h"
#include <structmember.h>

#define DONE 3

/* Return the message, unopened. */
static inline PyObject *
resume(Resumable *self, PyObject *value)
{
    PyGreenlet *here;
    Record *fiber = as_record(self->fiber), *top = fiber, *me = running(&here);
    if (!fiber || !me)
        return PyObject_CallFunctionObjArgs(py_resume, self, value, NULL);
    if (!is_plainly_suspended(fiber, me, PyThreadState_Get()->context) || me->depth >= max_depth) {
        if (PyLong_AsLong(fiber->state) >= DONE || !IS_EMPTY(me->drops))
            return PyObject_CallFunctionObjArgs(py_resume, self, value, NULL);
        top = (Record *)PyObject_CallFunctionObjArgs(py_prepare, self, me, here, value, NULL);
        if (top == NULL)
            return NULL;
        Py_DECREF(top); /* the handle owns it, through its fiber */
    }
    stackful_latest = top;
    fiber->depth = me->depth + 1;
    SET(me->child, fiber);
    SET(fiber->state, stackful_running);
    SET(fiber->parent, me);
    SET(fiber->back, here);
    Py_INCREF(here); /* `back` is cleared before this greenlet runs again */
    PyObject *message = cross(me, top, top->stack, value);
    Py_DECREF(here);
    return message;
}

static PyObject *
resumable_resume(Resumable *self, FAST_ARGS)
{
    if (nargs > 1 || kwnames)
        return call_python(py_resume, (PyObject *)self, args, nargs, kwnames);
    return open_message(resume(self, nargs ? args[0] : Py_None), self, s_settle);
}

static PyObject *
speedups_resume_or(PyObject *module, FAST_ARGS)
{
    Record *fiber = (nargs == 2 || nargs == 3) && !kwnames ? fiber_of(args[1]) : NULL;
    if (fiber && fiber->state == stackful_suspended)
        return resumable_resume((Resumable *)args[1], args + 2, nargs - 2, NULL);
    return PyObject_Vectorcall(args[0], args + 1, nargs - 1, kwnames);
}

static PyObject *
iterating_send(Resumable *self, FAST_ARGS)
{
    if (kwnames)
        return PyErr_Format(PyExc_TypeError, "generator.send() takes no keyword arguments");
    if (nargs != 1)
        return PyErr_Format(PyExc_TypeError,
                            "generator.send() takes exactly one argument (%zd given)", nargs);
    return open_message(resume(self, args[0]), self, s_settle);
}

static PyObject *
iterating_next(Resumable *self)
{
    if (self->ready == NULL) {
        PyObject *message = resume(self, Py_None);
        if (message != returned_none)
            return open_message(message, self, s_settle);
        Py_DECREF(message);
        return NULL;
    }
    Py_ssize_t size = PyList_GET_SIZE(self->ready);
    if (size == 0)
        return PyObject_CallMethodNoArgs((PyObject *)self, s_refill);
    Py_SET_SIZE(self->ready, size - 1);
    return PyList_GET_ITEM(self->ready, size - 1);
}

/* A suspended stack is shown as its handle's only while the fiber's weak reference to that
   handle stands. A collection that finds the handle unreachable clears the reference, and then
   looks again before it frees anything. That look sees the stack's references as outside ones,
   so nothing that the stack can reach is freed before the coroutine has been closed. */
static int
resumable_traverse(Resumable *self, visitproc visit, void *arg)
{
    Py_VISIT(self->fiber);
    Py_VISIT(self->ready);
    Record *link = as_record(self->fiber);
    if (!stackful_sees_stacks || !link || link->state != stackful_suspended ||
        link->isolated == Py_True || !IS_COLLECTING() || !PyWeakref_CheckRefExact(link->owner) ||
        ((PyWeakReference *)link->owner)->wr_object != (PyObject *)self)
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
    {"_ready", T_OBJECT_EX, offsetof(Resumable, ready)},
    {NULL},
};

static PyMethodDef resumable_methods[] = {
    FAST("_resume", resumable_resume,
         "_resume($self, /, value=None)\n--\n\n"
         "Run to the next yield or to the end, and return the value yielded or returned."),
    {NULL},
};

PyTypeObject stackful_resumable_type = {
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

static PyMethodDef functions[] = {
    FAST("resume_or", speedups_resume_or, NULL),
    {NULL},
};

int
stackful_add_handles(PyObject *module)
{
    if (import_greenlet() < 0 || PyModule_AddType(module, &stackful_resumable_type) < 0 ||
        PyModule_AddType(module, &IteratingType) < 0)
        return -1;
    return PyModule_AddFunctions(module, functions);
}
