/* The thread's state: its context, recursion count, handled exception, deferred frees and JIT. */

/* The context of the running greenlet `here`, borrowed, or NULL. */
static PyObject *
stackful_context(PyObject *here)
{
    return PyThreadState_Get()->context;
}

/* Give the running greenlet this context, or none for NULL. */
static void
stackful_set_context(PyObject *context)
{
    PyThreadState *tstate = PyThreadState_Get();
    tstate->context_ver++; /* variables cache their values under this */
    Py_XSETREF(tstate->context, Py_XNewRef(context));
}

/* How much of the recursion limit is in use. */
static long
stackful_recursion_depth(void)
{
    PyThreadState *tstate = PyThreadState_Get();
    return RECURSION(tstate, limit) - RECURSION(tstate, remaining);
}

/* How many more calls CPython's counts of recursion allow. */
static long
stackful_calls_left(void)
{
    PyThreadState *tstate = PyThreadState_Get();
#if SINCE(12) && !SINCE(14)
    return Py_MIN(tstate->py_recursion_remaining, tstate->c_recursion_remaining);
#else
    return RECURSION(tstate, remaining);
#endif
}

/* The exception that the running `me` is itself handling, borrowed, or NULL. Those that its
   resumers are handling do not count. */
static PyObject *
stackful_own_exception(Record *me)
{
    _PyErr_StackItem *item = PyThreadState_Get()->exc_info;
    for (; item && item != (_PyErr_StackItem *)&me->handled; item = item->previous_item)
        if (item->exc_value && item->exc_value != Py_None)
            return item->exc_value;
    return NULL;
}

/* Call the first argument with the others, hiding the exception that the running fiber is itself
   handling. */
static PyObject *
speedups_hiding_own_exception(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    PyThreadState *tstate = PyThreadState_Get();
    /* On the C stack, but read only while this stack runs. */
    _PyErr_StackItem *own = tstate->exc_info, blank = {NULL, me ? (void *)&me->handled : own};
    tstate->exc_info = &blank;
    PyObject *result = PyObject_Vectorcall(args[0], args + 1, nargs - 1, NULL);
    tstate->exc_info = own;
    Py_XDECREF(blank.exc_value);
    return result;
}

/* Call a function as if no other call were under way. */
static PyObject *
speedups_with_whole_limit(PyObject *module, PyObject *function)
{
    int spent = (int)stackful_recursion_depth();
    RECURSION(PyThreadState_Get(), remaining) += spent;
    PyObject *result = PyObject_CallNoArgs(function);
    RECURSION(PyThreadState_Get(), remaining) -= spent;
    return result;
}

/* Call a body with the whole recursion limit, and let it see the exception that its resumer is
   handling. */
static inline Py_ALWAYS_INLINE PyObject *
stackful_call_as_body(Record *fiber, PyObject *callable, PyObject *const *args, size_t count,
                    PyObject *names)
{
    Py_BUILD_ASSERT(sizeof fiber->handled == sizeof(_PyErr_StackItem));
    PyThreadState *tstate = PyThreadState_Get();
    /* A stack that a finaliser started lies below its starter's on the C stack, so its body gets
       only what is left of the limit. */
    int spent = fiber->collection == Py_None ? (int)stackful_recursion_depth() : 0;
    RECURSION(tstate, remaining) += spent;
    /* greenlet saves exc_state by value, so each stack keeps its own link. */
    tstate->exc_state.previous_item = (_PyErr_StackItem *)&fiber->handled;
    PyObject *result = PyObject_Vectorcall(callable, args, count, names);
    tstate->exc_state.previous_item = NULL;
    RECURSION(tstate, remaining) -= spent;
    /* C code that saves and restores the handled exception, as Cython's does, copies the
       resumer's to here. */
    Py_CLEAR(tstate->exc_state.exc_value);
    return result;
}

/* What a stack takes out of the thread's state while it is parked, as greenlet mishandles it. */
typedef struct {
    /* From 3.13, deep in a deallocation CPython puts objects aside, with no references left, to
       free later. greenlet would take a reference to the first of them, and so free it twice. */
    PyObject *trash;
    /* From 3.14, the JIT's code that this stack is in. CPython frees any that no thread is in. */
    PyObject *executor;
    int loan; /* 3.13 is lent enough C recursion that it puts no more objects aside */
    int holds_executor;
} SetAside;

static inline SetAside
set_aside(PyThreadState *tstate)
{
    SetAside aside = {0};
#if SINCE(13)
    aside.trash = tstate->delete_later;
    tstate->delete_later = NULL;
#endif
#if PY_MINOR_VERSION == 13
    aside.loan = tstate->c_recursion_remaining < 120 ? 200 : 0;
    tstate->c_recursion_remaining += aside.loan;
#endif
#if SINCE(14)
    if ((aside.executor = tstate->current_executor)) {
        tstate->current_executor = NULL; /* or a new greenlet would inherit it */
        /* Before 3.15, one that has lost its last reference cannot be given another. */
        if ((aside.holds_executor = SINCE(15) || Py_REFCNT(aside.executor) > 0))
            Py_INCREF(aside.executor);
    }
#endif
    return aside;
}

static inline void
put_back(PyThreadState *tstate, SetAside aside, Record *me)
{
#if SINCE(14)
    tstate->current_executor = aside.executor;
    /* If it was thrown away meanwhile, 3.14 would free it twice at our next call into Python. */
    if (aside.holds_executor && me && Py_REFCNT(aside.executor) == 1)
        Py_XSETREF(me->executor, aside.executor);
    else if (aside.holds_executor)
        Py_DECREF(aside.executor);
#endif
#if SINCE(13)
    if (aside.trash && tstate->delete_later)
        _PyTrash_thread_destroy_chain(tstate);
    if (aside.trash)
        tstate->delete_later = aside.trash;
#endif
#if PY_MINOR_VERSION == 13
    tstate->c_recursion_remaining -= aside.loan;
#endif
}

/* Call the first argument with the others. It may switch without going through stackful_switch. */
static PyObject *
speedups_safe_to_switch(PyObject *module, FAST_ARGS)
{
    PyThreadState *tstate = PyThreadState_Get();
    SetAside aside = set_aside(tstate);
    PyObject *result = PyObject_Vectorcall(args[0], args + 1, nargs - 1, NULL);
    put_back(tstate, aside, NULL);
    return result;
}
