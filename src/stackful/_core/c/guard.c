/* Find which of guard.py's libraries have a frame on the running body's C stack.

   The walk goes from return address to return address, and keeps what it learns of each. It does
   not simply scan the stack: frames have unused words, in which a library that returned long ago
   may have left its addresses. Only code that was made at run time does not say where its frame
   ends. From the JIT's, the walk goes on at the interpreter that called it. Any other it takes to
   have a frame of the least size, as perf's has; through a larger one it steps until it meets a
   return address. */

#if defined(__linux__) && defined(__LP64__) && (defined(__x86_64__) || defined(__AARCH64EL__))

#include "unwind.c"
#include <dlfcn.h>

/* What is known of a return address. */
typedef struct {
    uintptr_t address;
    Rule rule;
    void *object; /* the shared object that it is in, or NULL if it was made at run time */
    long libraries;
} Caller;

/* A cache, in rows of WAYS entries. An address hashes to a row, which keeps the latest few that did
   so. Two busy addresses with one hash therefore do not keep pushing each other out. */
#define WAYS 4
static Caller callers[256 * WAYS];
/* Where the interpreter's C frame keeps things: its top is an offset from its entry frame. */
static Rule interpreter;
static const Rule least_frame = {STACK_POINTER, 16, -8};

/* Look up an address and put it first in its row. Other threads run meanwhile, and may change the
   cache. A shared object that is new to us needs `classify`. If that is NULL or fails, return
   NULL. */
static Py_NO_INLINE Caller *
learn(Caller *row, uintptr_t address, PyObject *classify)
{
    Caller caller = {address}, *same = callers, *end = callers + Py_ARRAY_LENGTH(callers);
    Dl_info object;
    /* Whoever holds the loader's lock may be waiting for the GIL, in a callback. */
    Py_BEGIN_ALLOW_THREADS
    if (dladdr((void *)address, &object))
        caller = (Caller){address, rule_at(address), object.dli_fbase};
    Py_END_ALLOW_THREADS
    while (same < end && (same->object != caller.object || !same->rule.from))
        same++;
    if (caller.rule.from && same < end)
        caller.libraries = same->libraries;
    else if (caller.rule.from) {
        PyObject *bits = classify ? PyObject_CallFunction(classify, "y", object.dli_fname) : NULL;
        if (bits == NULL)
            return NULL;
        caller.libraries = PyLong_AsLong(bits);
        Py_DECREF(bits);
    }
    memmove(row + 1, row, (WAYS - 1) * sizeof *row);
    *row = caller;
    return row;
}

/* An address without the signature that ARM may have put in its upper bits. */
#define ADDRESS(word) ((uintptr_t)(word) << 16 >> 16)
#define SLACK 4096 /* more than a stack's first frame takes above its `base` */
#define WORD(place) (*(uintptr_t *)(place))

static inline Caller *
caller_at(uintptr_t address, PyObject *classify)
{
    Caller *row = &callers[(address ^ address >> 8) * WAYS % Py_ARRAY_LENGTH(callers)];
    for (int i = 0; i < WAYS; i++)
        if (row[i].address == address)
            return &row[i];
    return learn(row, address, classify);
}

/* Where the walk has got to. */
typedef struct {
    char *tip, *frame_pointer;
    Caller *caller; /* NULL if the walk has failed */
} Walk;

/* Move the walk from the frame that ends at `top` to its caller's. */
static inline void
step(Walk *walk, char *top, Rule rule, PyObject *classify)
{
    if (rule.frame_pointer && !rule.realigned)
        walk->frame_pointer = (char *)WORD(top + rule.frame_pointer);
    else if (rule.realigned || (walk->frame_pointer < top && walk->frame_pointer >= walk->tip))
        walk->frame_pointer = (char *)WORD(walk->frame_pointer); /* this frame has set it */
    walk->caller = caller_at(ADDRESS(WORD(top + rule.return_at)), classify);
    walk->tip = top;
}

#define START_OF_WALK(classify)                                                       \
    {__builtin_dwarf_cfa(), *(char **)__builtin_frame_address(0),                     \
     caller_at(ADDRESS(__builtin_return_address(0)), classify)}

/* The top of the frame that the walk is in, by `rule`; or NULL if it is not on this stack. */
static inline char *
top_of(Walk *walk, Rule rule, char *base)
{
    char *top = (rule.from == STACK_POINTER ? walk->tip : walk->frame_pointer) + rule.top;
    if (!rule.realigned)
        return top;
    int is_on_stack = walk->tip <= top && top < walk->frame_pointer && walk->frame_pointer < base;
    return is_on_stack ? (char *)WORD(top) : NULL;
}

/* Return a bit for each library on the running stack, up to `base`; or -1. If that is not where the
   stack begins, `greenlet` is the shared object whose frame begins any stack but a thread's own. */
static Py_NO_INLINE long
walk_stack(char *base, void *greenlet, PyObject *classify)
{
    Walk walk = START_OF_WALK(classify);
    void *frame = NULL;
    for (long libraries = 0; walk.caller;) {
        libraries |= walk.caller->libraries;
        Rule rule = walk.caller->rule;
        if (greenlet && walk.caller->object && (walk.caller->object == greenlet || !rule.from))
            return libraries;
        char *top = top_of(&walk, rule, base);
        if (!walk.caller->object && interpreter.from) {
            rule = interpreter;
            if ((top = stackful_entry_above(&frame, walk.tip)) == NULL)
                return libraries;
            top += rule.top;
        }
        /* Trust the rule only if all that it would read lies on this stack, above the tip. */
        int is_sound = rule.from && top > walk.tip && top + rule.return_at >= walk.tip &&
                       top + rule.frame_pointer >= walk.tip &&
                       (rule.from == STACK_POINTER || top < base + SLACK);
        if (!is_sound)
            rule = least_frame, top = walk.tip + least_frame.top;
        if (top > base)
            return libraries; /* beyond lie the remains of whoever started the greenlet */
        step(&walk, top, rule, classify);
    }
    return -1;
}

/* Return a bit for each library on the stack of the running `me`; or -1 if that needs `classify`,
   and it is NULL or fails. */
static inline long
stackful_libraries_under(Record *me, PyObject *classify)
{
    long libraries;
    Py_BEGIN_CRITICAL_SECTION(py.collecting); /* any one object would do, to guard the caches */
    libraries = walk_stack(job_of(me)->base, NULL, classify);
    Py_END_CRITICAL_SECTION();
    /* On a further stack of `@deep`, what is on the earlier ones is known already. */
    return job_of(me) == me ? libraries : libraries | job_of(me)->libraries;
}

/* The same for plain code, whose stack is not from the pool. */
static PyObject *
speedups_libraries_under_plain_code(PyObject *module, PyObject *classify)
{
    Dl_info greenlet = {NULL};
    long libraries = 0;
    Py_BEGIN_ALLOW_THREADS
    dladdr(_PyGreenlet_API[PyGreenlet_Switch_NUM], &greenlet);
    Py_END_ALLOW_THREADS
    Py_BEGIN_CRITICAL_SECTION(py.collecting);
    if (greenlet.dli_fbase && thread_stack().start)
        libraries = walk_stack((char *)thread_stack().start, greenlet.dli_fbase, classify);
    Py_END_CRITICAL_SECTION();
    return libraries < 0 ? NULL : PyLong_FromLong(libraries);
}

/* Fill in `interpreter`. The caller is Python code that the JIT has not compiled. */
static Py_NO_INLINE PyObject *
speedups_measure_interpreter(PyObject *module, PyObject *classify)
{
    Walk walk = START_OF_WALK(classify);
    void *frame = NULL;
    char *entry = stackful_entry_above(&frame, walk.tip);
    while (entry && walk.caller && walk.caller->rule.from && !walk.caller->rule.realigned) {
        Rule rule = walk.caller->rule;
        char *top = top_of(&walk, rule, entry);
        if (top > entry) {
            interpreter = (Rule){STACK_POINTER, top - entry, rule.return_at, rule.frame_pointer};
            break;
        }
        step(&walk, top, rule, classify);
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

#else

static long
stackful_libraries_under(Record *me, PyObject *classify)
{
    return 0;
}

static PyObject *
speedups_libraries_under_plain_code(PyObject *module, PyObject *classify)
{
    return PyLong_FromLong(0);
}

static PyObject *
speedups_measure_interpreter(PyObject *module, PyObject *classify)
{
    Py_RETURN_NONE;
}

#endif

/* libraries_under(any_loaded, classify). `any_loaded` is asked again whenever the number of
   modules has changed, until it says yes. Only from then on are stacks walked. */
static PyObject *
speedups_libraries_under(PyObject *module, FAST_ARGS)
{
    Py_ssize_t modules = PyDict_GET_SIZE(py.modules);
    if (modules != stackful_modules_seen && !stackful_watches_libraries) {
        PyObject *any_loaded = PyObject_CallNoArgs(args[0]);
        if (any_loaded == NULL)
            return NULL;
        if (any_loaded == Py_True) /* never write 0, which could undo another thread's 1 */
            stackful_watches_libraries = 1;
        stackful_modules_seen = modules;
        Py_DECREF(any_loaded);
    }
    Record *me = running(NULL);
    int looks = me && me->base && stackful_watches_libraries;
    long libraries = looks ? stackful_libraries_under(me, args[1]) : 0;
    return libraries < 0 ? NULL : PyLong_FromLong(libraries);
}
