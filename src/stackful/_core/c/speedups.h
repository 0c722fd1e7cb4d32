/* The types and macros that the files of the C twin share. speedups.c includes this first. */

#include <Python.h>
#include <structmember.h>
#include <greenlet.h>

#if PY_VERSION_HEX < 0x030D0000 /* these versions always have a GIL, so they need no lock */
#define Py_BEGIN_CRITICAL_SECTION(object) {
#define Py_END_CRITICAL_SECTION() }
#endif
#ifdef Py_GIL_DISABLED
#define HAS_GIL 0
#else
#define HAS_GIL 1
#endif

/* CPython's private layout is used only on the versions that were tested, and only with the GIL. */
#if !defined(STACKFUL_NO_LAYOUT) && !defined(PYPY_VERSION) && !defined(Py_STACKREF_DEBUG) && \
    HAS_GIL && PY_VERSION_HEX >= 0x030B0100 && PY_VERSION_HEX < 0x03100000
#define SEES_STACKS 1
#else
#define SEES_STACKS 0
#endif

/* Fields of a Fiber that may lead back to its handle. While the fiber is live they are shown
   to the cycle collector by the handle, not by the fiber, which its thread keeps reachable. */
#define BODY_FIELDS(X) X(fn) X(args) X(hooks) X(reply) X(batch) X(delegate)
#define PLAIN_FIELDS(X)                                                                        \
    X(state) X(stack) X(switch_to) X(resumer_stack) X(parent) X(child) X(inbox) X(context)     \
    X(scheduled) X(no_yields) X(forward_to) X(forwarder) X(symmetric) X(closing) X(no_waits)   \
    X(handle_ref) X(names) X(origin) X(result) X(failure) X(dropped) X(handle_type) X(thread)  \
    X(order) X(launcher) X(collection) X(runner) X(scope) X(drops) X(levels) X(outer) X(peer)

/* A stack is *parked* from when it switches away until it is woken. stackful_switch fills this in
   for that time. At other times both fields are NULL. */
typedef struct {
    void *top;       /* its innermost interpreter frame */
    PyObject *error; /* the exception that it is handling, if any */
} Parked;

/* CPython finds the exception that is being handled by following a linked list of these. We extend
   a body's list with its fiber's entry, which holds the exception that the resumer is handling.
   That entry links to the entry of the resumer's fiber, and so on outwards. */
typedef struct {
    PyObject *value; /* borrowed: the resumer stays in its `except` block meanwhile */
    void *previous;
} Handled;

/* The base of Fiber; fiber.py says what each Python field means. */
typedef struct {
    PyObject_HEAD
#define DECLARE(name) PyObject *name;
    PLAIN_FIELDS(DECLARE)
    BODY_FIELDS(DECLARE)
    Py_ssize_t depth, libraries; /* both 0 by default */
    Handled handled;
    /* The arguments of the call that it is parked in. Only ever compared with the bounds of
       a frame before use, since they may lie on a C stack that has been moved away. */
    int operand_count;
    PyObject *const *operands;
    char *base; /* the outer end of its C stack, if that is from the pool */
    long floor; /* the headroom at which `@deep` leaves a stack; see headroom.c */
    Parked parked;
    PyObject *executor; /* the latest code of the JIT's that was thrown away under it, or NULL */
    void *stand_in[12]; /* room for an interpreter frame: see cpython_frames.c */
} Record;

/* The base of every handle. */
typedef struct {
    PyObject_HEAD
    PyObject *fiber;
    PyObject *ready; /* NULL, or a list of prefetched items with the next one last */
} Resumable;

#ifdef _MSC_VER
#define THREAD_LOCAL __declspec(thread)
#else
#define THREAD_LOCAL _Thread_local
#endif

#define SET(field, value) Py_SETREF(field, Py_NewRef((PyObject *)(value)))
/* SET, for a field that links fibers. Without the GIL another thread may be following the links
   from Python, which takes the same lock to read a field. */
#define RELINK(fiber, field, value)                 \
    do {                                            \
        Record *owner_ = (Record *)(fiber);         \
        PyObject *earlier_ = owner_->field;         \
        Py_BEGIN_CRITICAL_SECTION(owner_);          \
        owner_->field = Py_NewRef((PyObject *)(value)); \
        Py_END_CRITICAL_SECTION();                  \
        Py_DECREF(earlier_);                        \
    } while (0)
#define IS_EMPTY(sequence) (Py_SIZE(sequence) == 0)

/* The entries of `Table`, in twins/table.py, which speedups_configure copies into `py`. */

#define RULES(X)                                                                               \
    X(resume) X(resume_forwarding) X(stop_forwarding) X(transfer) X(wait) X(yield_)            \
    X(yield_named) X(emit) X(offer) X(on_lost_item) X(receive) X(on_stray_wakeup) X(stay_idle) \
    X(running) X(next_order) X(close_drops_soon) X(init_record) X(call_body) X(unwrap_partial) \
    X(greenlet_tracer) X(make_decoy)
#define METHOD_NAMES(X) X(settle) X(refill) X(take_turn) X(hand_over)
#define CONSTANTS(X)                                                                           \
    X(Fiber) X(Envelope) X(Emit) X(partial) X(CREATED) X(SUSPENDED) X(RUNNING) X(DONE)         \
    X(MAX_DEPTH) X(MAX_IDLE) X(MAX_IDLE_AFTER_SCHEDULED) X(LEVELS_PER_STACK) X(READS_TARGET)   \
    X(NOTHING) X(NO_HOOKS) X(STOP_FORWARDING) X(RETURNED_NONE) X(CLOSE) X(RETURN) X(VALUES)    \
    X(WATCH)
#define CONTAINERS(X) X(collecting) X(callbacks) X(modules)
#define OBJECTS(X) RULES(X) METHOD_NAMES(X) CONSTANTS(X) CONTAINERS(X)
#define SLOTS(X)                                                                               \
    X(envelope_kind) X(envelope_payload) X(emit_fiber) X(batch_size)                           \
    X(hooks_make_args) X(hooks_yield_override) X(hooks_item) X(hooks_ending)                   \
    X(thread_pool) X(thread_main) X(thread_live) X(thread_native_runs)                         \
    X(peer_handle_ref) X(peer_leader) X(peer_last)                                             \
    X(pool_idle) X(pool_idle_fiber) X(pool_launcher) X(pool_depth)
/* Attributes of a greenlet. */
#define NAMES(X) X(_stackful_fiber) X(gr_context)

typedef struct {
    OBJECTS(DECLARE) /* the states are small ints, and so can be compared by identity */
    NAMES(DECLARE)
#define DECLARE_OFFSET(name) Py_ssize_t name;
    SLOTS(DECLARE_OFFSET)
    long max_depth, max_idle, max_idle_after_scheduled, levels_per_stack;
} Python;
static Python py;

/* A slot of a Python object, by its name in SLOTS. */
#define SLOT(object, name) (*(PyObject **)((char *)(object) + py.name))
#define HOOK(fiber, name) SLOT((fiber)->hooks, hooks_##name)

/* Whether a library that is not re-entrant may be loaded, and how many modules there were when
   none was. guard.c keeps these up to date. */
static int stackful_watches_libraries;
static Py_ssize_t stackful_modules_seen = -1;

/* These are used before they are defined, and are described where they are defined. */
static PyTypeObject stackful_record_type, stackful_resumable_type;
static inline PyObject *stackful_switch(Record *me, PyObject *stack);
static PyObject *stackful_own_exception(Record *me);
static long stackful_libraries_under(Record *me, PyObject *classify);
static int stackful_visit_chain(Record *fiber, visitproc visit, void *arg);
static inline int stackful_is_parking_call(PyObject *callable);
