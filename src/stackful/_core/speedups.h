/* What the two files of the C twin share. */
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
    X(origin) X(result) X(failure) X(dropped) X(kind) X(home) X(order) X(cohort)         \
    X(task) X(scope)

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

/* Values of Record.state. Small ints are singletons. */
extern PyObject *stackful_suspended, *stackful_running;

/* Visit what the stack of the parked `link` owns. */
int stackful_visit_stack(Record *link, visitproc visit, void *arg);
/* Take all that `walk` reaches from `fiber` out of the running collection's garbage. */
void stackful_rescue(int (*walk)(Record *, visitproc, void *), Record *fiber);
/* Whether this build can do that. */
extern const int stackful_sees_stacks;
/* Whether `callable` is one of the twin's functions that park. */
int stackful_is_parking_call(PyObject *callable);

#endif
