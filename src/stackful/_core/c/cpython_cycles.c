/* Show the cycle collector the references that a parked stack owns.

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

/* Whether the fiber's weak reference still points to `handle`. */
static int
stackful_is_owned_by(Record *fiber, PyObject *handle)
{
    return PyWeakref_CheckRefExact(fiber->handle_ref) &&
           ((PyWeakReference *)fiber->handle_ref)->wr_object == handle;
}

/* Visit what the stack of the parked `link` owns. */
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

/* If `object` is among the garbage, take it out, and queue it so that what it refers to follows. */
static int
rescue_one(PyObject *object, void *pending)
{
    if (!PyObject_GC_IsTracked(object) ||
        !(_Py_AS_GC(object)->_gc_prev & _PyGC_PREV_MASK_COLLECTING))
        return 0;
    PyObject_GC_UnTrack(object); /* leaves the list of garbage, and loses the mark */
    PyObject_GC_Track(object);
    return PyList_Append(pending, object);
}

/* Take all that the chain of `fiber` reaches out of the running collection's garbage.

   The coroutine can be closed only once the collection is over. By then the collector would have
   finalised its files, its context managers and any generator in mid-call, all before its
   `finally`. Weak references' callbacks come before finalisers, and this runs in one. */
static void
stackful_rescue(Record *fiber)
{
    PyObject *pending = PyList_New(0);
    int failed = !pending || stackful_visit_chain(fiber, rescue_one, pending);
    for (Py_ssize_t i = 0; !failed && i < PyList_GET_SIZE(pending); i++) {
        PyObject *object = PyList_GET_ITEM(pending, i);
        failed = Py_TYPE(object)->tp_traverse(object, rescue_one, pending);
    }
    PyErr_Clear(); /* if memory is short the rest is finalised early, but still not freed */
    Py_XDECREF(pending);
}
