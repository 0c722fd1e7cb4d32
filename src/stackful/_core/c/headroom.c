/* The twin of has_room(): tell `@deep` when the running stack is full.

   A stack's *headroom* is how many more calls it has room for, by CPython's counts of recursion
   and by the size of the thread's C stack. `@deep` uses half of what its first call on a stack
   finds there. So ordinary calls always have the other half, and so has the pool, if it must
   start its launcher from here. */

#define BYTES_PER_CALL 1024 /* more than a call through C usually takes */
#define RESERVE (32 * 1024) /* CPython keeps this much of the C stack for reporting an overflow */
#define LEAST_FLOOR 64      /* the calls that it takes to get a further stack */

static PyObject *
speedups_has_room(PyObject *module, PyObject *fiber)
{
    uintptr_t end = thread_stack().end;
    long calls = stackful_calls_left();
    intptr_t fit = (intptr_t)((uintptr_t)&calls - end - RESERVE) / BYTES_PER_CALL;
    Record *me = LINK(fiber), *job = job_of(me);
    long level = PyLong_AsLong(me->levels), room = (long)Py_MIN(calls, fit);
    if (level == 1 || job->floor == 0)
        job->floor = Py_MAX(room / 2, LEAST_FLOOR);
    return PyBool_FromLong(level % py.levels_per_stack != 0 && room > job->floor);
}

static PyObject *
speedups_recursion_depth(PyObject *module, PyObject *unused)
{
    return PyLong_FromLong(stackful_recursion_depth());
}
