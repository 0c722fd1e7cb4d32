/* The twin of stack.py: the switches that the Python rules make. */

static PyObject *
speedups_running(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    return me ? Py_NewRef(me) : PyObject_CallNoArgs(py.running);
}

/* switch_stacks(switch, me, moved, parked=me), or switch_stacks(switch): see stack.py. */
static PyObject *
speedups_switch_stacks(PyObject *module, FAST_ARGS)
{
    if (nargs > 1)
        lend_exception(LINK(args[1]), LINK(args[2]));
    Record *parked = nargs > 1 ? LINK(args[nargs > 3 ? 3 : 1]) : NULL;
    return stackful_switch(parked, PyCFunction_GET_SELF(args[0]));
}

/* Like safe_to_switch, but leave a gap in the C stack before the call. */
static PyObject *
speedups_further_down(PyObject *module, PyObject *callable)
{
    volatile char gap[16 * 1024];
    gap[0] = 0;
    PyObject *result = speedups_safe_to_switch(module, &callable, 1, NULL);
    return gap[0] ? NULL : result; /* read, so that the compiler keeps the gap until now */
}

static PyObject *
speedups_lend_exception(PyObject *module, FAST_ARGS)
{
    LINK(args[0])->handled.value = args[1] == Py_None ? NULL : args[1];
    Py_RETURN_NONE;
}

static PyObject *
speedups_own_exception(PyObject *module, PyObject *unused)
{
    Record *me = running(NULL);
    PyObject *own = me ? stackful_own_exception(me) : NULL;
    return Py_NewRef(own ? own : Py_None);
}

#if !HAS_GIL && PY_VERSION_HEX >= 0x030E0000
PyAPI_FUNC(void) _PyEval_StopTheWorld(PyInterpreterState *);
PyAPI_FUNC(void) _PyEval_StartTheWorld(PyInterpreterState *);

/* Call `read` while all other threads are paused. It must run no Python code, which could wait for
   one of those threads. */
static PyObject *
speedups_with_others_stopped(PyObject *module, PyObject *read)
{
    _PyEval_StopTheWorld(PyInterpreterState_Get());
    PyObject *result = PyObject_CallNoArgs(read);
    _PyEval_StartTheWorld(PyInterpreterState_Get());
    return result;
}
#endif
