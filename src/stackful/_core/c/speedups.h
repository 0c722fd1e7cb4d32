/* What the files of the C twin share. */
#ifndef STACKFUL_SPEEDUPS_H
#define STACKFUL_SPEEDUPS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#ifdef Py_GIL_DISABLED
#error "the C twin relies on the GIL; the package runs pure without it"
#endif

/* Fields of a Fiber that may lead back to its handle. While the fiber is live they are shown
   to the cycle collector by the handle, not by the fiber, which its thread keeps reachable. */
#define CARGO_FIELDS(X) X(fn) X(args) X(divert) X(item) X(reply) X(ending) X(batch) X(delegate)
#define PLAIN_FIELDS(X)                                                                  \
    X(state) X(stack) X(back) X(parent) X(child) X(inbox) X(context) X(drops) X(owner)   \
    X(names) X(isolated) X(symmetric) X(closing) X(no_yields) X(no_waits)                \
    X(origin) X(result) X(failure) X(dropped) X(kind) X(thread) X(order) X(cohort)         \
    X(runner) X(scope)

/* The base of Fiber; record.py says what each field means. */
typedef struct {
    PyObject_HEAD
#define DECLARE(name) PyObject *name;
    PLAIN_FIELDS(DECLARE)
    CARGO_FIELDS(DECLARE)
    Py_ssize_t depth, room; /* both 0 by default */
    /* The arguments of the call that it is parked in. Only ever compared with the bounds of
       a frame before use, since they may lie on a C stack that has been moved away. */
    PyObject *const *operands;
    Py_ssize_t operand_count;
} Record;

typedef struct {
    PyObject_HEAD
    PyObject *fiber;
    PyObject *ready; /* NULL, or a list of prefetched items with the next one last */
} Resumable;

#define SHARED extern Py_LOCAL_SYMBOL
#define SET(field, value) Py_SETREF(field, Py_NewRef((PyObject *)(value)))
#define IS_COLLECTING() (PySet_GET_SIZE(stackful_collecting) != 0)

/* record.c */

SHARED PyTypeObject stackful_record_type;
/* Values of Record.state. Small ints are singletons. */
SHARED PyObject *stackful_suspended, *stackful_running;
/* A set that is empty unless the cycle collector is running. */
SHARED PyObject *stackful_collecting;
/* Borrowed: the last to be resumed, and so most likely the one running. */
SHARED Record *stackful_latest;
/* Have `fill(blank)` set the fields that every new record starts with. */
SHARED PyObject *stackful_set_defaults(PyObject *module, PyObject *fill);
/* Visit all that a suspended fiber, and those that it holds, keep from the collector's sight. */
SHARED int stackful_visit_chain(Record *fiber, visitproc visit, void *arg);

/* cycles.c */

/* Whether this build can see into stacks. If not, the next two do nothing. */
SHARED const int stackful_sees_stacks;
/* Visit what the stack of the parked `link` owns. */
SHARED int stackful_visit_stack(Record *link, visitproc visit, void *arg);
/* Take all that the chain of `fiber` reaches out of the running collection's garbage. */
SHARED void stackful_rescue(Record *fiber);

/* handle.c */

SHARED PyTypeObject stackful_resumable_type;

/* speedups.c */

/* Set by configure(). */
SHARED PyObject *py_resume, *py_prepare, *py_yield_named, *py_yield_, *py_wait, *py_emit, *py_transfer;
SHARED PyObject *py_disturbed, *py_running, *py_call_body;
SHARED PyObject *returned_none, *nothing;
SHARED long max_depth;
/* Interned names. */
SHARED PyObject *s_fiber, *s_settle, *s_receive, *s_refill;

/* Each adds one file's types and functions to the module. */
SHARED int stackful_add_handles(PyObject *module);
SHARED int stackful_add_pool(PyObject *module);
SHARED int stackful_add_switch(PyObject *module);

/* switch.c */

/* Whether `callable` is one of the twin's functions that park. */
SHARED int stackful_is_parking_call(PyObject *callable);

#endif
