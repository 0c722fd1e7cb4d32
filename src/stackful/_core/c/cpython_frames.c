/* Switch stacks at the same cost under any number of Python frames.

   From 3.12 each call from C into Python links an *entry frame*, which lies on the C stack, into
   the chain of frames. Those must be unlinked while the stack is parked, or f_back would read
   memory that has been moved away. greenlet does that by visiting every frame, and on 3.15 then
   shows them all to the collector as alive. So we unlink them ourselves, and give greenlet a
   decoy frame. On 3.11 greenlet visits no frames, and sees the true ones.

   Others must not be misled. greenlet asks for the *object* of the thread's innermost frame, so
   the thread gets a *stand-in*: a copy of that frame whose object is the decoy's. Whatever reads
   the frames themselves, such as py-spy or faulthandler, sees the true stack. Whatever reads
   objects can run during a switch only as a tracer, and then the decoy is not used. */

#define USES_DECOY SINCE(12)

static Frame *decoy; /* on any version it also stands for the frame of a stack that has none */

/* The frame object, borrowed, of the first frame from `frame` on that can have one; or NULL. */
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

/* Take the entry frames out of the chain under `frame`, and return them as a list. */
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

/* Where on the C stack, above `tip`, the interpreter was last entered; or NULL. `*place` keeps the
   search's place between calls, and starts as NULL. */
static char *
stackful_entry_above(void **place, char *tip)
{
    PyThreadState *tstate = PyThreadState_Get();
    Frame *frame = *place ? *place : CURRENT_FRAME(tstate);
    while (frame && !(IS_ENTRY(frame) && (char *)frame > tip))
        frame = IS_ENTRY(frame) ? frame->previous : end_of_run(tstate, frame)->previous;
    return *place = frame;
}

#else
static char *stackful_entry_above(void **place, char *tip) { return NULL; }
#define skip_entries(frame) (frame)
#define unlink_entries(tstate, frame) NULL
#define relink_entries(entry) (void)(entry)
#endif

/* Whether a profiler, a trace function or a greenlet tracer is set on this thread. */
static inline Py_ALWAYS_INLINE int
is_traced(PyThreadState *tstate)
{
    if (tstate->c_profilefunc || tstate->c_tracefunc)
        return 1;
    PyObject *ask = py.greenlet_tracer; /* a function of no arguments, as was checked at import */
    PyObject *tracer = PyCFunction_GET_FUNCTION(ask)(PyCFunction_GET_SELF(ask), NULL);
    if (tracer == NULL) /* at shutdown; the switch meets the same error */
        PyErr_Clear();
    Py_XDECREF(tracer); /* greenlet owns it */
    return tracer != Py_None;
}

static inline Frame *
stand_in_for(Frame *top, Record *me)
{
    Py_BUILD_ASSERT(sizeof me->stand_in >= sizeof(Frame));
    Frame *stand_in = memcpy(me->stand_in, top, offsetof(Frame, localsplus));
    stand_in->frame_obj = decoy->frame_obj;
    /* It owns nothing, and these keep the collector from looking for anything in it. */
    stand_in->owner = FRAME_OWNED_BY_GENERATOR;
#if SINCE(14)
    stand_in->stackpointer = stand_in->localsplus;
#endif
    return stand_in;
}

/* Return whether the thread is traced. If it is, give `stack`, which is about to wake, its true
   frame object in place of the decoy: it may have been parked before tracing began. */
static inline Py_ALWAYS_INLINE int
stackful_reveal(PyThreadState *tstate, PyObject *stack)
{
    if (!USES_DECOY || !is_traced(tstate))
        return 0;
    Record *fiber = fiber_on(stack);
    PyFrameObject *object = fiber ? object_of(tstate, fiber->parked.top) : NULL;
    if (object)
        ((Frame *)fiber->stand_in)->frame_obj = object;
    return 1;
}

/* Switch to a greenlet, whose keeper_of() the caller holds until this returns. Note in `me`,
   unless that is NULL, where this stack is parked. */
static inline Py_ALWAYS_INLINE PyObject *
stackful_switch(Record *me, PyObject *stack)
{
    PyThreadState *tstate = PyThreadState_Get();
    int traced = stackful_reveal(tstate, stack);
    Frame *current = CURRENT_FRAME(tstate), *top = skip_entries(current);
    Frame *unlinked = unlink_entries(tstate, top);
    Parked interrupted = {NULL, NULL}; /* code that greenlet runs during a switch may switch too */
    SetAside aside = set_aside(tstate);
    int hides = USES_DECOY && top && me && !traced && !me->parked.top;
    if (me) {
        interrupted = me->parked;
        /* From 3.15 greenlet shows the collector the frames that it sees, so we must not. */
        me->parked.top = hides || !SINCE(15) ? top : NULL;
        /* We keep the exception that the stack is handling: in greenlet's hands it would always
           look alive, and its traceback or context often leads to the handle. */
        me->parked.error = tstate->exc_state.exc_value;
        tstate->exc_state.exc_value = NULL;
    }
    /* greenlet would take a stack with no frame at all for one that is running. */
    CURRENT_FRAME(tstate) = hides ? stand_in_for(top, me) : top ? current : decoy;
    PyObject *woke = PyGreenlet_Switch((PyGreenlet *)stack, NULL, NULL);
    CURRENT_FRAME(tstate) = current;
    relink_entries(unlinked);
    if (me) {
        PyObject *error = me->parked.error;
        me->parked = interrupted;
        Py_XSETREF(tstate->exc_state.exc_value, error);
    }
    put_back(tstate, aside, me);
    return woke;
}

/* The innermost frame object of a parked fiber, or None. */
static PyObject *
speedups_parked_frame(PyObject *module, PyObject *fiber)
{
    PyFrameObject *object = object_of(PyThreadState_Get(), LINK(fiber)->parked.top);
    return Py_NewRef(object ? (PyObject *)object : Py_None);
}

/* Check greenlet's `gettrace` and make the decoy, once at import. The decoy is the frame of a
   generator that is marked as running, so that nothing clears it. */
static int
stackful_meet_cpython(void)
{
    if (!PyCFunction_Check(py.greenlet_tracer) ||
        PyCFunction_GET_FLAGS(py.greenlet_tracer) != METH_NOARGS) {
        PyErr_SetString(PyExc_ImportError, "this greenlet is unknown; set STACKFUL_PURE=1");
        return -1;
    }
    PyObject *generator = PyObject_CallNoArgs(py.make_decoy);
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
