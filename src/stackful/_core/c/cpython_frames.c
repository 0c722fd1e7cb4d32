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
