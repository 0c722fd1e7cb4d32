/* The thread's state: its context, recursion count, handled exception and deferred frees. */

static PyObject *
stackful_context(PyObject *here)
{
    return PyThreadState_Get()->context;
}

static void
stackful_set_context(PyObject *context)
{
    PyThreadState *tstate = PyThreadState_Get();
    tstate->context_ver++; /* variables cache their values under this */
    Py_XSETREF(tstate->context, Py_XNewRef(context));
}

static long
stackful_recursion_depth(void)
{
    PyThreadState *tstate = PyThreadState_Get();
    return RECURSION(tstate, limit) - RECURSION(tstate, remaining);
}

static PyObject *
stackful_own_exception(Record *me)
{
    _PyErr_StackItem *item = PyThreadState_Get()->exc_info;
    for (; item && item != (_PyErr_StackItem *)&me->handled; item = item->previous_item)
        if (item->exc_value && item->exc_value != Py_None)
            return item->exc_value;
    return NULL;
}

static PyObject *
stackful_hiding_own_exception(Record *me, PyObject *callable, PyObject *const *args, size_t count)
{
    PyThreadState *tstate = PyThreadState_Get();
    /* On the C stack, but read only while this stack runs. */
    _PyErr_StackItem *own = tstate->exc_info, blank = {NULL, me ? (void *)&me->handled : own};
    tstate->exc_info = &blank;
    PyObject *result = PyObject_Vectorcall(callable, args, count, NULL);
    tstate->exc_info = own;
    Py_XDECREF(blank.exc_value);
    return result;
}

static inline Py_ALWAYS_INLINE PyObject *
stackful_call_apart(Record *fiber, PyObject *callable, PyObject *const *args, size_t count,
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
    return result;
}

/* Deep in a deallocation CPython puts objects aside, with no references left, to free later. From
   3.13 greenlet takes a reference to the first of them at a switch, and so frees it twice. A
   shelter hides them, and on 3.13 lends enough C recursion that no more are put aside. */
typedef struct {
    PyObject *trash;
    int loan;
} Shelter;

static inline Shelter
enter_shelter(PyThreadState *tstate)
{
    Shelter shelter = {NULL, 0};
#if SINCE(13)
    shelter.trash = tstate->delete_later;
    tstate->delete_later = NULL;
#endif
#if PY_MINOR_VERSION == 13
    shelter.loan = tstate->c_recursion_remaining < 120 ? 200 : 0;
    tstate->c_recursion_remaining += shelter.loan;
#endif
    return shelter;
}

static inline void
leave_shelter(PyThreadState *tstate, Shelter shelter)
{
#if SINCE(13)
    if (shelter.trash && tstate->delete_later)
        _PyTrash_thread_destroy_chain(tstate);
    if (shelter.trash)
        tstate->delete_later = shelter.trash;
#endif
#if PY_MINOR_VERSION == 13
    tstate->c_recursion_remaining -= shelter.loan;
#endif
}

static PyObject *
stackful_sheltered(PyObject *callable, PyObject *const *args, size_t count)
{
    PyThreadState *tstate = PyThreadState_Get();
    Shelter shelter = enter_shelter(tstate);
    PyObject *result = PyObject_Vectorcall(callable, args, count, NULL);
    leave_shelter(tstate, shelter);
    return result;
}
