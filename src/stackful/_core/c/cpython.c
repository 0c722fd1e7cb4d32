/* All that knows CPython's private layout: the thread's state, frames and the collector's marks.

   It is compiled only for the versions that were tested. On any other, and with
   -DSTACKFUL_NO_LAYOUT, the fallbacks at the end of this file take its place. */

#include "switch.h"

#if !defined(STACKFUL_NO_LAYOUT) && !defined(PYPY_VERSION) && !defined(Py_STACKREF_DEBUG) && \
    PY_VERSION_HEX >= 0x030B0100 && PY_VERSION_HEX < 0x03100000

#define SINCE(minor) (PY_MINOR_VERSION >= minor)

#define Py_BUILD_CORE
#undef _PyGC_FINALIZED
#include <internal/pycore_frame.h>
#include <internal/pycore_gc.h>
#if SINCE(14)
#include <internal/pycore_interpframe.h>
#endif

typedef _PyInterpreterFrame Frame;

#if SINCE(13)
#define CURRENT_FRAME(tstate) (tstate)->current_frame
#else
#define CURRENT_FRAME(tstate) (tstate)->cframe->current_frame
#endif
#if SINCE(12)
#define RECURSION(tstate, field) (tstate)->py_recursion_##field
#else
#define RECURSION(tstate, field) (tstate)->recursion_##field
#endif

#define SEES_STACKS 1

static PyObject *
stackful_new_pair(PyObject *kind, PyObject *first, PyObject *second)
{
    PyObject *pair = ((PyTypeObject *)kind)->tp_alloc((PyTypeObject *)kind, 2);
    if (pair) {
        PyTuple_SET_ITEM(pair, 0, Py_NewRef(first));
        PyTuple_SET_ITEM(pair, 1, Py_NewRef(second));
#if SINCE(14)
        ((PyTupleObject *)pair)->ob_hash = -1; /* not yet worked out */
#endif
    }
    return pair;
}

/* The thread's state */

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

/* A switch at any depth

   From 3.12 each call from C into Python links an *entry frame*, which lies on the C stack, into
   the chain of frames. Those must be unlinked while the stack is parked, or f_back would read
   memory that has been moved away. greenlet does that by visiting every frame, and on 3.15 then
   shows them all to the collector as alive. So we unlink them ourselves, and give greenlet a
   decoy frame. On 3.11 that only spares it making a frame object. */

static Frame *decoy;

/* The frame object, borrowed, of the first frame from `frame` on that can have one. */
static PyFrameObject *
object_of(PyThreadState *tstate, Frame *frame)
{
    Frame *current = CURRENT_FRAME(tstate);
    int collects = PyGC_Disable();
    CURRENT_FRAME(tstate) = frame;
    PyFrameObject *object = PyThreadState_GetFrame(tstate);
    CURRENT_FRAME(tstate) = current;
    if (collects)
        PyGC_Enable();
    Py_XDECREF(object); /* the interpreter's frame owns it */
    return object;
}

#if SINCE(12)

#define IS_ENTRY(frame) ((frame)->owner > FRAME_OWNED_BY_FRAME_OBJECT)

/* A *run* is the frames between two entry frames. Nothing under a function's frame changes while
   it lives, so one frame in STRIDE notes where its run ends, and a later search stops there.
   The note is in the frame object's spare room, after the word that greenlet uses. What shows
   that it is there is a value of f_trace_lines that means "true" and that nothing else sets; a
   new frame's object starts without it, even at the address of an old one. */
#define STRIDE 8
#define NOTED 2
#define NOTE(object) (object)->_f_frame_data[1]

static Py_NO_INLINE void
note_end_of_run(PyThreadState *tstate, Frame *frame, int count, Frame *end)
{
    for (int unnoted = 0; count-- > 0; frame = frame->previous)
        if (++unnoted >= STRIDE && frame->owner == FRAME_OWNED_BY_THREAD &&
            !_PyFrame_IsIncomplete(frame)) {
            PyFrameObject *object = object_of(tstate, frame);
            if (object && object->f_trace_lines) {
                object->f_trace_lines = NOTED;
                NOTE(object) = (PyObject *)end;
                unnoted = 0;
            }
        }
}

static inline Frame *
end_of_run(PyThreadState *tstate, Frame *first)
{
    Frame *end = first;
    int count = 0;
    for (; end->previous && !IS_ENTRY(end->previous); end = end->previous, count++)
        if (end->frame_obj && end->frame_obj->f_trace_lines == NOTED) {
            end = (Frame *)NOTE(end->frame_obj);
            break;
        }
    if (count >= STRIDE)
        note_end_of_run(tstate, first, count, end);
    return end;
}

static inline Frame *
skip_entries(Frame *frame)
{
    while (frame && IS_ENTRY(frame))
        frame = frame->previous;
    return frame;
}

/* An entry frame has no use for these fields, so they hold the list of those that are unlinked. */
#define CALLEE(entry) (entry)->f_globals
#define NEXT_UNLINKED(entry) (entry)->f_builtins

static inline Frame *
unlink_entries(PyThreadState *tstate, Frame *frame)
{
    Frame *unlinked = NULL, *entry;
    while (frame && (entry = (frame = end_of_run(tstate, frame))->previous)) {
        CALLEE(entry) = (PyObject *)frame;
        NEXT_UNLINKED(entry) = (PyObject *)unlinked;
        unlinked = entry;
        frame = frame->previous = skip_entries(entry);
    }
    return unlinked;
}

static inline void
relink_entries(Frame *entry)
{
    for (; entry; entry = (Frame *)NEXT_UNLINKED(entry))
        ((Frame *)CALLEE(entry))->previous = entry;
}

#else
#define skip_entries(frame) (frame)
#define unlink_entries(tstate, frame) NULL
#define relink_entries(entry) (void)(entry)
#endif

static inline Py_ALWAYS_INLINE PyObject *
stackful_switch(Record *me, PyObject *stack)
{
    PyThreadState *tstate = PyThreadState_Get();
    Frame *current = CURRENT_FRAME(tstate), *top = skip_entries(current);
    Frame *unlinked = unlink_entries(tstate, top);
    Parked interrupted = {NULL, NULL}; /* greenlet's trace function may switch too */
    Shelter shelter = enter_shelter(tstate);
    if (me) {
        /* We keep the exception that the stack is handling: in greenlet's hands it would always
           look alive, and its traceback or context often leads to the handle. */
        interrupted = me->parked;
        me->parked = (Parked){top, tstate->exc_state.exc_value};
        tstate->exc_state.exc_value = NULL;
    }
    CURRENT_FRAME(tstate) = decoy;
    PyObject *woke = PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
    CURRENT_FRAME(tstate) = current;
    relink_entries(unlinked);
    if (me) {
        PyObject *error = me->parked.error;
        me->parked = interrupted;
        Py_XSETREF(tstate->exc_state.exc_value, error);
    }
    leave_shelter(tstate, shelter);
    return woke;
}

static PyObject *
stackful_parked_frame(Record *fiber)
{
    Frame *top = fiber->parked.top;
    PyFrameObject *object = top ? object_of(PyThreadState_Get(), top) : NULL;
    return Py_NewRef(object ? (PyObject *)object : Py_None);
}

/* The decoy is the frame of a generator that passes for running, so that nothing clears it. */
static int
stackful_meet_cpython(void)
{
    PyObject *generator = PyObject_CallNoArgs(py.switched_by_stackful);
    PyObject *object = generator ? PyObject_GetAttrString(generator, "gi_frame") : NULL;
    if (object == NULL)
        return -1;
    PyObject_GC_UnTrack(generator);
    ((PyGenObject *)generator)->gi_frame_state = FRAME_EXECUTING;
    Py_SET_REFCNT(object, 1 << 30); /* greenlet releases the frame of a dead thread's greenlet */
    decoy = ((PyFrameObject *)object)->f_frame;
    decoy->previous = NULL;
    return 0;
}

/* Cycles

   A reference that is missed only leaks, while one counted twice makes live objects look dead.
   So a slot is visited only where the interpreter is sure to own it. */

#if SINCE(14)

/* A slot with a tag is empty, a number, or a reference that is borrowed. */
#define OWNED(slot) ((slot).bits & 3 ? NULL : (PyObject *)(slot).bits)
#define FUNCTION(frame) OWNED((frame)->f_funcobj)

static Py_ssize_t
owned_slots(Frame *frame, Record *link)
{
    return frame->stackpointer ? frame->stackpointer - frame->localsplus : 0;
}

#else

#define OWNED(slot) (slot)
#if SINCE(12)
#define FUNCTION(frame) (frame)->f_funcobj
#else
#define FUNCTION(frame) (frame)->f_func
#endif

/* The two slots under a call's arguments. */
#if !SINCE(13)
#define CODE(frame) (frame)->f_code
#define CALLABLE(operands) (operands)[-1]
#define NO_SELF(operands) (operands)[-2]
#else
#define CODE(frame) ((PyCodeObject *)(frame)->f_executable)
#define CALLABLE(operands) (operands)[-2]
#define NO_SELF(operands) (operands)[-1]
#endif

/* How many of the frame's slots, locals first and then operands, it is known to own. */
static Py_ssize_t
owned_slots(Frame *frame, Record *link)
{
    PyCodeObject *code = CODE(frame);
    if (frame->stacktop >= 0)
        return frame->stacktop;
    /* A frame that is calling C does not save its height. But if it called one of our yields
       directly, the arguments which that received are the top of its operand stack. */
    uintptr_t base = (uintptr_t)(frame->localsplus + code->co_nlocalsplus);
    uintptr_t first = (uintptr_t)link->operands;
    uintptr_t last = first + link->operand_count * sizeof(PyObject *);
    if (first >= base + 2 * sizeof(PyObject *) &&
        last <= base + code->co_stacksize * sizeof(PyObject *) && !NO_SELF(link->operands) &&
        CALLABLE(link->operands) && stackful_is_parking_call(CALLABLE(link->operands)))
        return link->operands + link->operand_count - frame->localsplus;
    return code->co_nlocalsplus;
}

#endif

static int
stackful_is_owned_by(Record *fiber, PyObject *handle)
{
    return PyWeakref_CheckRefExact(fiber->owner) &&
           ((PyWeakReference *)fiber->owner)->wr_object == handle;
}

static int
stackful_visit_stack(Record *link, visitproc visit, void *arg)
{
    Py_VISIT(link->parked.error);
    for (Frame *frame = link->parked.top; frame; frame = frame->previous) {
        if (frame->owner != FRAME_OWNED_BY_THREAD || _PyFrame_IsIncomplete(frame))
            continue; /* a generator object shows its own */
        Py_VISIT(FUNCTION(frame));
        Py_VISIT(frame->f_locals);
        for (Py_ssize_t i = owned_slots(frame, link); i-- > 0;)
            Py_VISIT(OWNED(frame->localsplus[i]));
    }
    return 0;
}

typedef struct {
    PyObject **items;
    size_t size, room;
} Pending;

static int
rescue_one(PyObject *object, void *arg)
{
    Pending *pending = arg;
    if (!PyObject_GC_IsTracked(object) ||
        !(_Py_AS_GC(object)->_gc_prev & _PyGC_PREV_MASK_COLLECTING))
        return 0;
    if (pending->size == pending->room) {
        size_t room = pending->room * 2 + 64;
        PyObject **items = PyMem_Realloc(pending->items, room * sizeof *items);
        if (items == NULL)
            return -1; /* the rest is finalised early, but still not freed */
        pending->items = items;
        pending->room = room;
    }
    PyObject_GC_UnTrack(object); /* leaves the list of garbage, and loses the mark */
    PyObject_GC_Track(object);
    pending->items[pending->size++] = object;
    return 0;
}

/* The coroutine can be closed only once the collection is over. By then the collector would have
   finalised its files, its context managers and any generator in mid-call, all before its
   `finally`. Weak references' callbacks come before finalisers, and this runs in one. */
static void
stackful_rescue(Record *fiber)
{
    Pending pending = {NULL, 0, 0};
    int failed = stackful_visit_chain(fiber, rescue_one, &pending);
    while (pending.size && !failed) {
        PyObject *object = pending.items[--pending.size];
        failed = Py_TYPE(object)->tp_traverse(object, rescue_one, &pending);
    }
    PyMem_Free(pending.items);
}

#else /* the layout is not known */

#define SEES_STACKS 0

static int stackful_meet_cpython(void) { return 0; }
static long stackful_recursion_depth(void) { return -1; }
static PyObject *stackful_parked_frame(Record *fiber) { Py_RETURN_NONE; }
static int stackful_is_owned_by(Record *fiber, PyObject *handle) { return 0; }
static int stackful_visit_stack(Record *link, visitproc visit, void *arg) { return 0; }
static void stackful_rescue(Record *fiber) {}
static void stackful_set_context(PyObject *context) {} /* the Python rules start and end bodies */

static PyObject *
stackful_new_pair(PyObject *kind, PyObject *first, PyObject *second)
{
    return PyObject_CallFunctionObjArgs(kind, first, second, NULL);
}

static PyObject *
stackful_context(PyObject *here)
{
    PyObject *context = PyObject_GetAttr(here, py.gr_context);
    Py_XDECREF(context); /* the thread owns it */
    return context == Py_None ? NULL : context;
}

static PyObject *
stackful_own_exception(Record *me)
{
    PyObject *error = PyErr_GetHandledException();
    Py_XDECREF(error); /* the `except` block owns it */
    return error;
}

static PyObject *
stackful_call_apart(Record *fiber, PyObject *callable, PyObject *const *args, size_t count,
                    PyObject *names)
{
    return PyObject_Vectorcall(callable, args, count, names);
}

static PyObject *
stackful_sheltered(PyObject *callable, PyObject *const *args, size_t count)
{
    return PyObject_Vectorcall(callable, args, count, NULL);
}

static PyObject *
stackful_hiding_own_exception(Record *me, PyObject *callable, PyObject *const *args, size_t count)
{
    return PyObject_Vectorcall(callable, args, count, NULL);
}

static PyObject *
stackful_switch(Record *me, PyObject *stack)
{
    return PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
}

#endif
