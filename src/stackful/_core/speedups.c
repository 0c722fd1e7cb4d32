/* The common path of the switch. switch.py has the rules, and gets every case but the plain one.

   greenlet moves a parked C stack to the heap, so nothing here shares a pointer to a local. */

#include "speedups.h"
#include <greenlet.h>
#include <structmember.h>

typedef struct {
    PyObject_HEAD
    PyObject *fiber;
    PyObject *ready; /* NULL, or a list of prefetched items with the next one last */
} Resumable;

static PyTypeObject ResumableType;

/* Set by configure(). */
static PyObject *py_resume, *py_prepare, *py_suspend, *py_yield_, *py_wait, *py_emit, *py_transfer;
static PyObject *py_disturbed, *py_running, *py_call_body;
static PyObject *returned_none, *nothing;
static long max_depth;

static PyObject *s_fiber, *s_settle, *s_receive, *s_refill;

#define DONE 3
#define IS_EMPTY(sequence) (Py_SIZE(sequence) == 0)
#define FAST_ARGS PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames

static inline Record *
as_record(PyObject *object)
{
    if (object && (Py_TYPE(object)->tp_base == &stackful_record_type ||
                   PyType_IsSubtype(Py_TYPE(object), &stackful_record_type)))
        return (Record *)object;
    return NULL;
}

static inline Record *
fiber_of(PyObject *handle)
{
    int is_handle = PyObject_TypeCheck(handle, &ResumableType);
    return is_handle ? as_record(((Resumable *)handle)->fiber) : NULL;
}

/* The switch */

/* The running greenlet's fiber, or NULL if it has none. Both are borrowed from the thread. */
static inline Record *
running(PyGreenlet **greenlet)
{
    PyGreenlet *here = PyGreenlet_GetCurrent();
    PyObject *key, *fiber;
    Py_ssize_t first = 0;
    if (here == NULL) { /* at shutdown; the Python path meets the same error */
        PyErr_Clear();
        return NULL;
    }
    Py_DECREF(here);
    if (greenlet)
        *greenlet = here;
    if (stackful_latest && stackful_latest->stack == (PyObject *)here)
        return stackful_latest;
    if (here->dict == NULL || !PyDict_Next(here->dict, &first, &key, &fiber))
        return NULL;
    return as_record(key == s_fiber ? fiber : PyDict_GetItem(here->dict, s_fiber));
}

/* Whether `fiber` can be woken from `me` with nothing to check, start or lend. */
static inline int
is_plainly_suspended(Record *fiber, Record *me, PyObject *context)
{
    return fiber->state == stackful_suspended && fiber->child == Py_None &&
           fiber->drops == me->drops && IS_EMPTY(me->drops) && !IS_COLLECTING() &&
           (fiber->context == context || fiber->isolated == Py_True);
}

static inline int
may_suspend(Record *me, PyObject *reasons)
{
    return me->back != Py_None && IS_EMPTY(reasons) && !IS_COLLECTING();
}

static PyObject *
fetch_error(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

static PyObject *
call_disturbed(Record *me, PyObject *woke)
{
    PyObject *error = woke ? NULL : fetch_error();
    PyObject *message = PyObject_CallFunctionObjArgs(
        py_disturbed, me, woke ? woke : Py_None, error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    return message;
}

/* Wake `receiver`, which is parked on `stack`, and return the message that wakes `me`. */
static PyObject *
cross(Record *me, Record *receiver, PyObject *stack, PyObject *value)
{
    PyObject *saved = me->inbox, *message;
    me->inbox = Py_NewRef(nothing);
    SET(receiver->inbox, value);
    PyObject *woke = PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
    if (woke && me->inbox != nothing) {
        Py_DECREF(woke);
        message = me->inbox;
        me->inbox = saved;
        return message;
    }
    message = call_disturbed(me, woke);
    Py_SETREF(me->inbox, saved);
    return message;
}

/* Return a plain message as it is, and hand a Signal to a method of `self`. */
static inline PyObject *
open_message(PyObject *message, void *self, PyObject *method)
{
    if (message && Py_IS_TYPE(message, Py_TYPE(returned_none)))
        Py_SETREF(message, PyObject_CallMethodOneArg(self, method, message));
    return message;
}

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

/* Suspend the running fiber. Its resumer keeps `parent` and `back` alive. */
static inline PyObject *
suspend(Record *me, PyObject *value)
{
    Record *parent = (Record *)me->parent;
    PyObject *back = me->back;
    SET(me->state, stackful_suspended);
    SET(parent->child, Py_None);
    SET(me->parent, Py_None);
    SET(me->back, Py_None);
    PyObject *message = cross(me, parent, back, value);
    if (message == Py_None)
        SET(message, me->reply);
    else
        message = open_message(message, me, s_receive);
    return message;
}

static PyObject *
call_python(PyObject *function, PyObject *first, FAST_ARGS)
{
    PyObject *bound = first ? PyMethod_New(function, first) : Py_NewRef(function);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, nargs, kwnames) : NULL;
    Py_XDECREF(bound);
    return result;
}

/* Note where the arguments of the outermost parking call lie, for cycles.c. */
#define PARKING(me, result, call)                    \
    do {                                             \
        int outermost = me && me->operands == NULL;  \
        if (outermost) {                             \
            me->operands = args;                     \
            me->operand_count = nargs;               \
        }                                            \
        result = call;                               \
        if (outermost)                               \
            me->operands = NULL;                     \
    } while (0)

/* Yield from `named`, or from the innermost fiber if that is NULL; or else call `fallback`. */
static inline PyObject *
yield_from_fiber(PyObject *named, PyObject *fallback, FAST_ARGS)
{
    Record *me = running(NULL);
    PyObject *result;
    int plain = me && nargs <= 1 && !kwnames && (!named || named == (PyObject *)me) &&
                may_suspend(me, me->no_yields);
    PyObject *value = nargs ? args[0] : Py_None;
    if (plain && me->batch != Py_None &&
        PyList_GET_SIZE(me->batch) + 1 < me->room)
        return PyList_Append(me->batch, value) < 0 ? NULL : Py_NewRef(me->reply);
    PARKING(me, result,
            plain && me->divert == Py_None ? suspend(me, value)
                                           : call_python(fallback, named, args, nargs, kwnames));
    return result;
}

static PyObject *
speedups_yield(PyObject *module, FAST_ARGS)
{
    return yield_from_fiber(NULL, py_yield_, args, nargs, kwnames);
}

static PyObject *
face_yield(PyObject *fallback, FAST_ARGS)
{
    return yield_from_fiber(NULL, fallback, args, nargs, kwnames);
}

static PyObject *
bound_emit(PyObject *fiber, FAST_ARGS)
{
    return yield_from_fiber(fiber, py_emit, args, nargs, kwnames);
}

static PyObject *
bound_yield(PyObject *fiber, FAST_ARGS)
{
    return yield_from_fiber(fiber, py_suspend, args, nargs, kwnames);
}

static PyObject *
speedups_suspend(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    if (me && nargs == 2 && !kwnames && args[0] == (PyObject *)me && may_suspend(me, me->no_yields))
        return suspend(me, args[1]);
    return PyObject_Vectorcall(py_suspend, args, nargs, kwnames);
}

static inline PyObject *
transfer(Record *me, Record *fiber, PyObject *value)
{
    SET(((Record *)me->parent)->child, fiber);
    SET(me->state, stackful_suspended);
    SET(fiber->state, stackful_running);
    fiber->depth = me->depth;
    SET(fiber->parent, me->parent);
    SET(fiber->back, me->back);
    SET(me->parent, Py_None);
    SET(me->back, Py_None);
    stackful_latest = fiber;
    return open_message(cross(me, fiber, fiber->stack, value), me, s_receive);
}

static PyObject *
speedups_transfer(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL;
    PyObject *result;
    if (me && !kwnames && (nargs == 1 || nargs == 2))
        fiber = fiber_of(args[0]);
    int plain = fiber && fiber->symmetric == Py_True && me->symmetric == Py_True &&
                me->closing == Py_False && may_suspend(me, me->no_yields) &&
                is_plainly_suspended(fiber, me, me->context);
    PARKING(me, result,
            plain ? transfer(me, fiber, nargs == 2 ? args[1] : Py_None)
                  : PyObject_Vectorcall(py_transfer, args, nargs, kwnames));
    return result;
}

/* A task that waits may pass its place on the chain straight to the first that is `ready`. */
static PyObject *
speedups_wait(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL;
    if (!me || nargs != 2 || args[0] != (PyObject *)me || !may_suspend(me, me->no_waits))
        return PyObject_Vectorcall(py_wait, args, nargs, kwnames);
    Py_ssize_t count = args[1] == Py_None ? 0 : PySequence_Size(args[1]);
    if (count < 0)
        return NULL;
    if (count > 0) {
        PyObject *first = PySequence_GetItem(args[1], 0);
        if (first == NULL)
            return NULL;
        fiber = fiber_of(first);
        Py_DECREF(first);
    }
    if (!fiber || fiber->isolated != Py_True || !is_plainly_suspended(fiber, me, NULL))
        return suspend(me, Py_None);
    return PySequence_DelItem(args[1], 0) < 0 ? NULL : transfer(me, fiber, Py_None);
}

int
stackful_is_parking_call(PyObject *callable)
{
    void *function = PyCFunction_CheckExact(callable) ? PyCFunction_GET_FUNCTION(callable) : NULL;
    return function == speedups_yield || function == bound_emit || function == bound_yield ||
           function == face_yield || function == speedups_transfer;
}

#define FAST(name, function, doc) \
    {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL | METH_KEYWORDS, doc}

static PyMethodDef emit_def = FAST("emit", bound_emit, "emit($self, /, *args, **kwargs)\n--\n\n");
static PyMethodDef face_def = FAST("yield_", face_yield, "yield_($self, /, *values)\n--\n\n");
static PyMethodDef yield_def = FAST("yield_", bound_yield, "yield_($self, /, value=None)\n--\n\n");

static PyObject *
speedups_emitter(PyObject *module, PyObject *fiber)
{
    return PyCFunction_New(&emit_def, fiber);
}

static PyObject *
speedups_yielder(PyObject *module, PyObject *fiber)
{
    return PyCFunction_New(&yield_def, fiber);
}

static PyObject *
speedups_yield_or(PyObject *module, PyObject *fallback)
{
    return PyCFunction_New(&face_def, fallback);
}

static PyObject *
speedups_running(PyObject *module, PyObject *unused)
{
    Record *me = running(NULL);
    return me ? Py_NewRef(me) : PyObject_CallNoArgs(py_running);
}

/* Frames that the library itself spends between plain code and a body. */
#define OVERHEAD 16
#if PY_VERSION_HEX < 0x030C0000
#define REMAINING(tstate) (tstate)->recursion_remaining
#else
#define REMAINING(tstate) (tstate)->py_recursion_remaining
#endif

/* Unlike a call from Python, this takes no reference that the collector could not be shown. */
static inline PyObject *
call_body(Record *fiber)
{
    PyObject *names = fiber->names == Py_None ? NULL : fiber->names;
    Py_ssize_t count = PyTuple_GET_SIZE(fiber->args) - (names ? PyTuple_GET_SIZE(names) : 0);
    PyThreadState *tstate = PyThreadState_Get();
    REMAINING(tstate) += OVERHEAD;
    /* A built-in gets a Python frame under it: greenlet takes a stack with none for running. */
    PyObject *result =
        PyCode_Check(fiber->origin)
            ? PyObject_Vectorcall(fiber->fn, &PyTuple_GET_ITEM(fiber->args, 0), count, names)
            : PyObject_CallOneArg(py_call_body, (PyObject *)fiber);
    REMAINING(tstate) -= OVERHEAD;
    return result;
}

/* The twin of pool.serve. With no Python frame under the body, a switch has less to copy. */
static PyObject *
speedups_serve(PyObject *module, PyObject *args)
{
    PyGreenlet *here = NULL;
    running(&here);
    PyObject *retire_args[] = {PyTuple_GET_ITEM(args, 1), (PyObject *)here};
    for (int attempts = 0;;) {
        PyObject *outcome = PyObject_Vectorcall(PyTuple_GET_ITEM(args, 0), retire_args, 2, NULL);
        PyObject *error = outcome ? NULL : fetch_error();
        Record *fiber = running(NULL);
        attempts = error ? attempts + 1 : 0;
        if (!fiber || fiber->back == Py_None || attempts == 4) { /* the stack is to end */
            if (error)
                PyErr_Restore(Py_NewRef(Py_TYPE(error)), error, PyException_GetTraceback(error));
            return outcome;
        }
        Py_INCREF(fiber);
        Py_XDECREF(outcome);
        if (!error && (outcome = call_body(fiber)))
            Py_SETREF(fiber->result, outcome);
        else {
            error = error ? error : fetch_error();
            if (fiber->failure != Py_None)
                PyException_SetContext(error, Py_NewRef(fiber->failure));
            Py_SETREF(fiber->failure, error);
        }
        Py_DECREF(fiber);
    }
}

/* Resumable and Iterating */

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

static PyTypeObject ResumableType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "stackful._core._speedups.Resumable",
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
    .tp_name = "stackful._core._speedups.Iterating",
    .tp_base = &ResumableType,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)iterating_next,
    .tp_methods = iterating_methods,
};

/* The module */

static PyObject *
speedups_configure(PyObject *module, PyObject *args)
{
    PyObject *rules;
    if (!PyArg_ParseTuple(args, "OOOOO!l", &rules, &py_call_body, &returned_none, &nothing,
                          &PySet_Type, &stackful_collecting, &max_depth))
        return NULL;
    Py_INCREF(args); /* these stay for the life of the process */
#define RULE(name) (py_##name = PyObject_GetAttrString(rules, #name))
    if (!(RULE(resume) && RULE(prepare) && RULE(suspend) && RULE(yield_) && RULE(wait) &&
          RULE(emit) && RULE(transfer) && RULE(disturbed) && RULE(running)))
        return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef speedups_methods[] = {
    FAST("yield_", speedups_yield,
         "yield_($module, /, value=None)\n--\n\n"
         "Suspend the innermost coroutine, from any depth of calls.\n\n"
         "Its resumer gets `value`. The call returns what the next resume sends, or raises\n"
         "what is thrown in."),
    FAST("transfer", speedups_transfer,
         "transfer($module, /, co, value=None)\n--\n\n"
         "Suspend the calling `Coroutine`, and run `co` in its place under the same resumer.\n\n"
         "Returns what next resumes the caller, by `resume` or by `transfer`. Where `current()`\n"
         "is None this is `co.resume(value)`."),
    FAST("suspend", speedups_suspend, NULL),
    FAST("wait", speedups_wait, NULL),
    {"emitter", speedups_emitter, METH_O},
    {"yielder", speedups_yielder, METH_O},
    {"yield_or", speedups_yield_or, METH_O},
    FAST("resume_or", speedups_resume_or, NULL),
    {"running", speedups_running, METH_NOARGS},
    {"serve", speedups_serve, METH_VARARGS},
    {"set_defaults", stackful_set_defaults, METH_O},
    {"configure", speedups_configure, METH_VARARGS},
    {NULL},
};

static PyModuleDef speedups_module = {
    PyModuleDef_HEAD_INIT, "stackful._core._speedups", NULL, -1, speedups_methods,
};

PyMODINIT_FUNC
PyInit__speedups(void)
{
    PyGreenlet_Import();
    if (_PyGreenlet_API == NULL)
        return NULL;
#define INTERN(variable, text) (variable = PyUnicode_InternFromString(text))
    if (!(INTERN(s_fiber, "_stackful_fiber") && INTERN(s_settle, "_settle") &&
          INTERN(s_receive, "receive") && INTERN(s_refill, "_refill")))
        return NULL;
    stackful_suspended = PyLong_FromLong(1);
    stackful_running = PyLong_FromLong(2);
    PyObject *module = PyModule_Create(&speedups_module);
    if (module && (PyModule_AddType(module, &stackful_record_type) < 0 ||
                   PyModule_AddType(module, &ResumableType) < 0 ||
                   PyModule_AddType(module, &IteratingType) < 0 ||
                   PyModule_AddIntConstant(module, "sees_stacks", stackful_sees_stacks) < 0))
        Py_CLEAR(module);
    return module;
}
