/* The twin of pool.py and body.py: the loop in which a stack runs one body after another, and
   the plain case of a body's start and of its end. */

/* The twin of prepare(). Give `fiber` an idle stack and return 1, or return 0 to leave the start to
   Python: if the arguments are yet to be made, no stack is idle, the resumer has no context, or
   a finaliser has changed something meanwhile. */
static int
stackful_start(PyObject *handle, Record *fiber, Record *me, PyObject *here)
{
    if (!SEES_STACKS || HOOK(fiber, make_args) != Py_None || fiber->context == py.NOTHING)
        return 0;
    PyObject *owner = PyWeakref_NewRef(handle, (PyObject *)fiber); /* may start the collector */
    PyObject *pool = SLOT(me->thread, thread_pool), *idle = SLOT(pool, pool_idle);
    PyObject *context = fiber->scheduled == Py_True ? fiber->context : stackful_context(here);
    PyObject *switch_to = IS_EMPTY(idle) ? NULL : PyList_GET_ITEM(idle, Py_SIZE(idle) - 1);
    PyObject *order = NULL;
    if (!owner || !switch_to || !context || fiber->state != py.CREATED || !may_resume(me) ||
        (fiber->thread != Py_None && fiber->thread != me->thread) || /* see claim() */
        (me->switch_to == Py_None && /* the pool may want a much shallower launcher */
         stackful_recursion_depth() + 32 < PyLong_AsLong(SLOT(pool, pool_depth))) ||
        !(order = PyObject_CallNoArgs(py.next_order)) ||
        PyDict_SetItem(SLOT(me->thread, thread_live), (PyObject *)fiber, Py_None) < 0) {
        PyErr_Clear(); /* memory is short, as the Python path will find */
        Py_XDECREF(owner);
        Py_XDECREF(order);
        return 0;
    }
    PyObject *stack = PyCFunction_GET_SELF(switch_to);
    PyDict_SetItem(((PyGreenlet *)stack)->dict, py._stackful_fiber, (PyObject *)fiber);
    Py_SET_SIZE(idle, Py_SIZE(idle) - 1);
    Py_SETREF(fiber->switch_to, switch_to);
    SET(fiber->stack, stack);
    Py_SETREF(fiber->order, order);
    Py_SETREF(fiber->handle_ref, owner);
    SET(fiber->context, context);
    SET(fiber->handle_type, Py_TYPE(handle));
    SET(fiber->thread, me->thread);
    SET(fiber->drops, me->drops);
    SET(fiber->launcher, SLOT(pool, pool_launcher));
    return 1;
}

/* The twin of call_body(). A call from Python would copy the arguments to where the collector
   cannot be shown them. This passes the fiber's own tuple. */
static inline Py_ALWAYS_INLINE PyObject *
speedups_call_body(PyObject *module, PyObject *object)
{
    Record *fiber = LINK(object);
    if (fiber->inbox != py.NOTHING) /* an OuterStack is still waiting, so it keeps NOTHING */
        SET(fiber->inbox, Py_None);
    if ((PyObject *)Py_TYPE(fiber->fn) == py.partial) {
        PyObject *done = PyObject_CallOneArg(py.unwrap_partial, object);
        if (done == NULL)
            return NULL;
        Py_DECREF(done);
    }
    PyObject *names = fiber->names == Py_None ? NULL : fiber->names;
    Py_ssize_t count = PyTuple_GET_SIZE(fiber->args) - (names ? PyTuple_GET_SIZE(names) : 0);
    /* A built-in gets a Python frame under it: greenlet takes a stack with none for running. */
    if (!PyCode_Check(fiber->origin))
        return stackful_call_as_body(fiber, py.call_body, &object, 1, NULL);
    return stackful_call_as_body(fiber, fiber->fn, &PyTuple_GET_ITEM(fiber->args, 0), count, names);
}

/* The twin of is_clean(). stackful_call_as_body has already cleared any handled exception. */
static inline int
is_clean(Record *fiber, PyGreenlet *stack)
{
    PyObject *parent = (PyObject *)PyGreenlet_GetParent(stack);
    Py_XDECREF(parent); /* `stack` owns it */
    return Py_REFCNT(stack) == 3 && !stack->weakreflist && PyDict_GET_SIZE(stack->dict) == 1 &&
           parent == SLOT(fiber->thread, thread_main);
}

/* What a stack needs on its way to the pool. */
typedef struct {
    PyObject *resumer_stack; /* NULL if the rest is left to Python */
    PyObject *keeper, *own_switch; /* both owned */
} Leaving;

/* The twin of retire() up to its switch, for a body that returned None and left its stack fit
   for reuse. */
static inline Py_ALWAYS_INLINE Leaving
finish(Record *fiber, PyObject *pool, PyGreenlet *stack)
{
    if (!SEES_STACKS || fiber->result != Py_None || fiber->failure != Py_None ||
        HOOK(fiber, ending) != Py_None || fiber->closing == Py_True || fiber->libraries)
        return (Leaving){NULL};
    /* Any of these may run a finaliser, so they come before the last checks. */
    SET(fiber->fn, Py_None);
    SET(fiber->args, Py_None);
    SET(fiber->hooks, py.NO_HOOKS);
    SET(fiber->batch, Py_None);
    stackful_set_context(NULL);
    SET(fiber->context, Py_None);
    long most = fiber->scheduled == Py_True ? py.max_idle_after_scheduled : py.max_idle;
    if (fiber->launcher == Py_None || fiber->launcher != SLOT(pool, pool_launcher) ||
        Py_SIZE(SLOT(pool, pool_idle)) >= most || !is_clean(fiber, stack))
        return (Leaving){NULL};
    Leaving leaving = {fiber->resumer_stack,
                       Py_NewRef(keeper_of(LINK(fiber->parent), fiber->resumer_stack)),
                       Py_NewRef(fiber->switch_to)};
    if (PyDict_DelItem(SLOT(fiber->thread, thread_live), (PyObject *)fiber) < 0)
        PyErr_Clear(); /* after a fork, the parent's fibers are not listed */
    PyDict_SetItem(stack->dict, py._stackful_fiber, SLOT(pool, pool_idle_fiber));
    SET(fiber->state, py.DONE);
    SET(LINK(fiber->parent)->inbox, py.RETURNED_NONE);
    SET(LINK(fiber->parent)->child, Py_None);
    SET(fiber->handle_ref, Py_None);
    SET(fiber->stack, Py_None);
    SET(fiber->switch_to, Py_None);
    SET(fiber->parent, Py_None);
    SET(fiber->resumer_stack, Py_None);
    return leaving;
}

/* The rest of retire(): join the pool, wake the resumer, and wait for a body. */
static inline PyObject *
wait_in_pool(PyObject *pool, PyObject *here, Leaving leaving)
{
    if (PyList_Append(SLOT(pool, pool_idle), leaving.own_switch) < 0)
        PyErr_Clear(); /* with nothing to keep it, the stack is ended once it is parked */
    Py_DECREF(leaving.own_switch);
    PyObject *woke = stackful_switch(NULL, leaving.resumer_stack);
    Py_DECREF(leaving.keeper);
    if (woke && (PyObject *)fiber_on(here) != SLOT(pool, pool_idle_fiber))
        return woke;
    PyObject *error = woke ? NULL : fetch_error();
    PyObject *outcome = PyObject_CallFunctionObjArgs(py.stay_idle, pool, woke ? woke : Py_None,
                                                     error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    return outcome;
}

/* The twin of serve(retire, pool). With no Python frame under the body, a switch has less to copy.
   If control-C interrupts the end of a body, that is tried again, four times in all. */
static PyObject *
speedups_serve(PyObject *module, PyObject *args)
{
    PyObject *here = NULL;
    Leaving leaving = {NULL};
    running(&here);
    PyObject *retire = PyTuple_GET_ITEM(args, 0), *pool = PyTuple_GET_ITEM(args, 1);
    for (int attempts = 0;;) {
        PyObject *retire_args[] = {pool};
        PyObject *outcome = leaving.resumer_stack ? wait_in_pool(pool, here, leaving)
                                                  : PyObject_Vectorcall(retire, retire_args, 1, NULL);
        PyObject *error = outcome ? NULL : fetch_error();
        Record *fiber = fiber_on(here);
        attempts = error ? attempts + 1 : 0;
        int has_job = fiber && (PyObject *)fiber != SLOT(pool, pool_idle_fiber);
        if (!has_job || attempts == 4) { /* the stack is to end */
            PyObject *heir = (PyObject *)PyGreenlet_GetParent((PyGreenlet *)here);
            stackful_reveal(PyThreadState_Get(), heir);
            Py_DECREF(heir);
            if (error)
                PyErr_Restore(Py_NewRef(Py_TYPE(error)), error, PyException_GetTraceback(error));
            return outcome;
        }
        Record *job = job_of(fiber);
        Py_INCREF(job);
        job->base = (char *)retire_args;
        Py_XDECREF(outcome);
        if (PyContext_CheckExact(job->context)) /* stackful_start only chose the context */
            stackful_set_context(job->context);
        if (!error && (outcome = speedups_call_body(NULL, (PyObject *)job)))
            Py_SETREF(job->result, outcome);
        else {
            error = error ? error : fetch_error();
            if (job->failure != Py_None)
                PyException_SetContext(error, Py_NewRef(job->failure));
            Py_SETREF(job->failure, error);
        }
        job->handled = (Handled){NULL, NULL};
        leaving = job == fiber ? finish(fiber, pool, (PyGreenlet *)here) : (Leaving){NULL};
        Py_DECREF(job);
    }
}
