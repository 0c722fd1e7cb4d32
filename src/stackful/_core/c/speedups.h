/* What the files of the C twin share. speedups.c includes them all. */
#ifndef STACKFUL_SPEEDUPS_H
#define STACKFUL_SPEEDUPS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#ifdef Py_GIL_DISABLED
#error "the C twin relies on the GIL; the package runs pure without it"
#endif

/* Fields of a Fiber that may lead back to its handle. While the fiber is live they are shown
   to the cycle collector by the handle, not by the fiber, which its thread keeps reachable. */
#define CARGO_FIELDS(X) X(batch) X(divert) X(item) X(reply) X(ending) X(fn) X(args) X(delegate)
#define PLAIN_FIELDS(X)                                                                    \
    X(state) X(stack) X(back) X(parent) X(child) X(inbox) X(context) X(drops) X(is_task)  \
    X(no_yields) X(outlet) X(forwarder) X(symmetric) X(closing) X(no_waits)                \
    X(owner) X(names) X(origin) X(result) X(failure) X(dropped) X(kind) X(thread) X(order) \
    X(launcher) X(collection) X(make_args) X(runner) X(scope)

/* What stackful_switch notes of a stack while it is parked. At other times both are NULL. */
typedef struct {
    void *top;       /* its innermost interpreter frame */
    PyObject *error; /* the exception that it is handling, if any */
} Parked;

/* The base of Fiber; record.py says what each Python field means. */
typedef struct {
    PyObject_HEAD
#define DECLARE(name) PyObject *name;
    PLAIN_FIELDS(DECLARE)
    CARGO_FIELDS(DECLARE)
    Py_ssize_t depth, room, libraries; /* all 0 by default */
    /* The exception that its resumer is handling, as the last entry of the body's own stack of
       handled exceptions. */
    struct {
        PyObject *value;
        void *previous;
    } handled;
    int inherits; /* its resumer handles nothing itself, so `handled` follows the resumer's */
    /* The arguments of the call that it is parked in. Only ever compared with the bounds of
       a frame before use, since they may lie on a C stack that has been moved away. */
    int operand_count;
    PyObject *const *operands;
    char *base; /* the outer end of its C stack, if that is from the pool */
    Parked parked;
} Record;

typedef struct {
    PyObject_HEAD
    PyObject *fiber;
    PyObject *ready; /* NULL, or a list of prefetched items with the next one last */
} Resumable;

#define SET(field, value) Py_SETREF(field, Py_NewRef((PyObject *)(value)))
#define IS_EMPTY(sequence) (Py_SIZE(sequence) == 0)

/* speedups.c: what the Python twin provides, each under its Python name. */

#define RULES(X)                                                                           \
    X(resume) X(yield_named) X(yield_) X(wait) X(emit) X(offer) X(failed) X(transfer)      \
    X(disturbed) X(running) X(call_body) X(stay_idle) X(send_through) X(retrace)           \
    X(resume_values) X(next_order) X(switched_by_stackful) X(Fiber) X(Signal) X(NOTHING)   \
    X(RETURNED_NONE) X(RETRACE) X(RETURN) X(VALUES) X(MAX_DEPTH) X(MAX_IDLE) X(collecting) \
    X(callbacks) X(WATCH) X(ThreadRecord) X(Pool) X(unwrap_partial) X(partial) X(modules)  \
    X(new_fiber)
/* Slots of Python classes, which SLOT reads by their offsets. */
#define SLOTS(X)                                                                  \
    X(Signal, kind) X(Signal, payload) X(ThreadRecord, pool) X(ThreadRecord, live) \
    X(ThreadRecord, native_runs)                                                   \
    X(Pool, idle) X(Pool, idle_fiber) X(Pool, launcher) X(Pool, depth)
#define NAMES(X) X(_stackful_fiber) X(_settle) X(_refill) X(receive) X(gr_context)

typedef struct {
    RULES(DECLARE)
    NAMES(DECLARE)
#define DECLARE_OFFSET(type, name) Py_ssize_t type##_##name;
    SLOTS(DECLARE_OFFSET)
    PyObject *CREATED, *SUSPENDED, *RUNNING, *DONE; /* small ints are singletons */
    long max_depth, max_idle;
} Python;
static Python py;

#define SLOT(object, type, name) (*(PyObject **)((char *)(object) + py.type##_##name))

/* record.c */

static PyTypeObject stackful_record_type;
/* Borrowed: the last to be woken, and so most likely the one running. */
static Record *stackful_latest;
/* Have `fill(blank)` set the fields that every new record starts with. */
static PyObject *stackful_set_defaults(PyObject *module, PyObject *fill);
/* Visit all that a suspended fiber, and those that it holds, keep from the collector's sight. */
static int stackful_visit_chain(Record *fiber, visitproc visit, void *arg);

/* cpython.c. Where the layout is not known, each of these does the least that is safe. */

static int stackful_meet_cpython(void);
/* Switch to a greenlet, and note in `me`, unless that is NULL, where this stack is parked. */
static inline PyObject *stackful_switch(Record *me, PyObject *stack);
/* Call something that may switch by other means. */
static PyObject *stackful_sheltered(PyObject *callable, PyObject *const *args, size_t count);
/* Call a body with the whole recursion limit, and in sight of what its resumer handles. */
static inline PyObject *stackful_call_apart(Record *fiber, PyObject *callable,
                                            PyObject *const *args, size_t count, PyObject *names);
/* The context of the running greenlet `here`, borrowed, or NULL. */
static PyObject *stackful_context(PyObject *here);
/* Give the running greenlet this context, or none for NULL. */
static void stackful_set_context(PyObject *context);
/* What the running fiber `me` handles itself, borrowed, or NULL. */
static PyObject *stackful_own_exception(Record *me);
static PyObject *stackful_hiding_own_exception(Record *me, PyObject *callable,
                                               PyObject *const *args, size_t count);
/* How much of the recursion limit is in use, or -1. */
static long stackful_recursion_depth(void);
/* Make an instance of a subclass of tuple. */
static PyObject *stackful_new_pair(PyObject *kind, PyObject *first, PyObject *second);
static PyObject *stackful_parked_frame(Record *fiber);
/* Whether the fiber's weak reference to `handle` stands. */
static int stackful_is_owned_by(Record *fiber, PyObject *handle);
/* Visit what the stack of the parked `link` owns. */
static int stackful_visit_stack(Record *link, visitproc visit, void *arg);
/* Take all that the chain of `fiber` reaches out of the running collection's garbage. */
static void stackful_rescue(Record *fiber);

/* foreign.c */

/* Whether a library that is not re-entrant may be loaded, and how many modules there were when
   none was. */
static int stackful_watches_libraries;
static Py_ssize_t stackful_modules_seen = -1;
/* The bits of those on the stack of the running `me`; or -1 if that needs `classify`, and it is
   NULL or fails. */
static long stackful_libraries_under(Record *me, PyObject *classify);

/* pool.c */

/* Start `fiber` on an idle stack and return 1, or return 0 to leave that to Python. */
static int stackful_start(PyObject *handle, Record *fiber, Record *me, PyObject *here);

/* handle.c */

static PyTypeObject stackful_resumable_type;

/* yields.c */

/* Whether `callable` is one of the twin's functions that park. */
static inline int stackful_is_parking_call(PyObject *callable);

#endif
