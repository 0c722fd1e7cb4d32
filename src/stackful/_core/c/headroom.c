/* The twin of has_room(): tell `@deep` when the running stack is full.

   A stack's *headroom* is how many more calls it has room for, by CPython's counts of recursion
   and by the size of the thread's C stack. `@deep` uses half of what its first call on a stack
   finds there. So ordinary calls always have the other half, and so has the pool, if it must
   start its launcher from here. */

#ifdef _WIN32
#include <windows.h>
#else
#include <pthread.h>
#endif

#define BYTES_PER_CALL 1024 /* more than a call through C usually takes */
#define RESERVE (32 * 1024) /* CPython keeps this much of the C stack for reporting an overflow */
#define LEAST_FLOOR 64      /* the calls that it takes to get a further stack */

/* The lowest address of this thread's C stack, or 1 if that is not known. */
static uintptr_t
find_end_of_stack(void)
{
#if defined(_WIN32)
    ULONG_PTR end, start;
    GetCurrentThreadStackLimits(&end, &start);
    return end;
#elif defined(__APPLE__)
    pthread_t self = pthread_self();
    return (uintptr_t)pthread_get_stackaddr_np(self) - pthread_get_stacksize_np(self);
#else
    void *end = (void *)1;
#ifdef __linux__
    size_t size;
    pthread_attr_t attributes;
    if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
        pthread_attr_getstack(&attributes, &end, &size);
        pthread_attr_destroy(&attributes);
    }
#endif
    return (uintptr_t)end;
#endif
}

static PyObject *
speedups_has_room(PyObject *module, PyObject *fiber)
{
    static THREAD_LOCAL uintptr_t end;
    if (end == 0)
        end = find_end_of_stack();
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
