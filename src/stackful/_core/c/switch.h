/* The steps that both sides of a switch share. They are inline because every C frame that a
   switch returns through costs a mispredicted jump, and is copied.

   greenlet moves a parked C stack to the heap, so no caller shares a pointer to a local. */

#define FAST_ARGS PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames
#define FAST(name, function, doc) \
    {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL | METH_KEYWORDS, doc}
#define LINK(field) ((Record *)(field))

/* Fibers */

/* Whether the fiber has a thread of its own, and so is resumed and yields by its own methods. */
static inline int
has_own_thread(PyObject *fiber)
{
    return (PyObject *)Py_TYPE(fiber) != py.Fiber;
}

/* The handle's fiber, unless it has none or that has a thread of its own. */
static inline Record *
own_fiber(Resumable *handle)
{
    return handle->fiber && !has_own_thread(handle->fiber) ? LINK(handle->fiber) : NULL;
}

/* Like own_fiber, for an object that may not be a handle at all. */
static inline Record *
fiber_of(PyObject *object)
{
    int is_handle = PyObject_TypeCheck(object, &stackful_resumable_type);
    return is_handle ? own_fiber((Resumable *)object) : NULL;
}

/* The fiber that runs on a greenlet, or NULL. It is usually the greenlet's first attribute, which
   is quicker to read than to look up. */
static inline Record *
fiber_on(PyObject *stack)
{
    PyObject *dict = ((PyGreenlet *)stack)->dict, *key, *fiber;
    Py_ssize_t first = 0;
    if (dict == NULL || !PyDict_Next(dict, &first, &key, &fiber))
        return NULL;
    if (key != py._stackful_fiber && !(fiber = PyDict_GetItem(dict, py._stackful_fiber)))
        return NULL;
    int is_plain = (PyObject *)Py_TYPE(fiber) == py.Fiber;
    return is_plain || PyObject_TypeCheck(fiber, &stackful_record_type) ? LINK(fiber) : NULL;
}

/* The fiber that was woken last, borrowed, or NULL. It is most often the running one, and comparing
   its `stack` is quicker than fiber_on(). That relies on a fiber giving up its `stack` as the
   greenlet gets another fiber, with no code run in between. Without the GIL this stays NULL. */
static Record *last_woken;

/* Return the running greenlet's fiber, or NULL if it has none, and put the greenlet in `*stack`.
   Both references are borrowed from the thread. */
static inline Record *
running(PyObject **stack)
{
    PyObject *here = (PyObject *)PyGreenlet_GetCurrent();
    if (here == NULL) { /* at shutdown; the Python path meets the same error */
        PyErr_Clear();
        return NULL;
    }
    Py_DECREF(here);
    if (stack)
        *stack = here;
    return last_woken && last_woken->stack == here ? last_woken : fiber_on(here);
}

/* The twin of _job(), in pool.py. The job holds the `base` and the `floor` of the running stack. */
static inline Record *
job_of(Record *me)
{
    return me->outer == Py_None ? me : LINK(me->outer);
}

/* The object that keeps `stack` alive, for whoever switches to it to hold until they are woken.
   For a pooled stack that is its bound `switch`: see Switch, in fiber.py. A greenlet from outside
   the pool keeps itself alive until it is woken. Holding it for longer would keep alive all that
   it refers to, so we hold it only if greenlet reads it again after the switch (READS_TARGET). */
static inline PyObject *
keeper_of(Record *fiber, PyObject *stack)
{
    return fiber->switch_to == Py_None && py.READS_TARGET == Py_True ? stack : fiber->switch_to;
}

/* The conditions of the *plain cases*, which are those that C handles without the Python rules */

/* Whether the cycle collector is running, or could be without our knowing, because someone has
   taken our watcher out of gc.callbacks. */
static inline int
may_be_collecting(void)
{
    if (PySet_GET_SIZE(py.collecting) != 0)
        return 1;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(py.callbacks); i++) {
#ifdef Py_GIL_DISABLED
        PyObject *callback = PyList_GetItemRef(py.callbacks, i);
        callback ? Py_DECREF(callback) : PyErr_Clear(); /* another thread has shortened the list */
#else
        PyObject *callback = PyList_GET_ITEM(py.callbacks, i);
#endif
        if (callback == py.WATCH)
            return 0;
    }
    return 1;
}

/* Whether note_libraries() would find nothing new. */
static inline int
has_same_libraries(Record *me)
{
    if (me->base == NULL)
        return 1;
    if (stackful_watches_libraries)
        return stackful_libraries_under(me, NULL) == me->libraries;
    return PyDict_GET_SIZE(py.modules) == stackful_modules_seen;
}

/* Whether the running `me` has a resumer on this thread, and nothing forbids it to suspend.
   `reasons` is its `no_yields` or its `no_waits`. */
static inline int
may_suspend(Record *me, PyObject *reasons)
{
    return me->resumer_stack != Py_None && IS_EMPTY(reasons) && !may_be_collecting() &&
           has_same_libraries(me);
}

/* Whether `me` can resume another fiber at once: no dropped coroutine waits to be closed, this code
   has not interrupted a switch, and the collector is not running. */
static inline int
may_resume(Record *me)
{
    return IS_EMPTY(me->drops) && me->inbox != py.NOTHING && !may_be_collecting();
}

static inline int
is_envelope(PyObject *message)
{
    return (PyObject *)Py_TYPE(message) == py.Envelope;
}

static inline int
is_envelope_of(PyObject *kind, PyObject *message)
{
    return is_envelope(message) && SLOT(message, envelope_kind) == kind;
}

/* Whether a held link must be left to Python: it is inside a library, or its context is a Behind
   (see fiber.py), which is a tuple. */
static inline int
needs_python(Record *link)
{
    return link->libraries || PyTuple_Check(link->context);
}

/* Return the fiber whose stack wakes when `fiber` is resumed: itself, or the innermost one that it
   holds. Return NULL to leave the resume to Python: if `fiber` is not suspended, is of another
   thread, is inside a guarded library, must be lent a new context, or holds others and is to run
   at a new `depth`. */
static inline Record *
link_to_wake(Record *fiber, Record *me, PyObject *context, Py_ssize_t depth, PyObject *message)
{
    if (fiber->state != py.SUSPENDED || fiber->drops != me->drops || fiber->libraries ||
        !(fiber->context == context || fiber->scheduled == Py_True || fiber->context == py.NOTHING))
        return NULL;
    if (fiber->child == Py_None)
        return fiber;
    if (fiber->depth != depth)
        return NULL;
    if (fiber->forwarder != Py_None) {
        int stops_forwarding = is_envelope(message) && !is_envelope_of(py.VALUES, message);
        fiber = LINK(fiber->forwarder);
        return stops_forwarding || needs_python(fiber) ? NULL : fiber;
    }
    while (fiber->child != Py_None)
        if (needs_python(fiber = LINK(fiber->child)))
            return NULL;
    return fiber;
}

/* Peers */

/* The twin of group_of(), in peers.py. It gives NULL for a fiber that has no peers. */
static inline PyObject *
group_of(Record *fiber)
{
    PyObject *peer = fiber->peer;
    if (peer == Py_None)
        return NULL;
    while (SLOT(peer, peer_leader) != Py_None)
        peer = SLOT(peer, peer_leader);
    return peer;
}

/* The twin of note_running(), for a fiber of this group. */
static inline void
note_running(Record *fiber, PyObject *group)
{
    PyObject *earlier = SLOT(group, peer_last);
    Py_BEGIN_CRITICAL_SECTION(group); /* another thread may be reading `last_peer` */
    SLOT(group, peer_last) = Py_NewRef(SLOT(fiber->peer, peer_handle_ref));
    Py_END_CRITICAL_SECTION();
    Py_DECREF(earlier);
}

/* Handled exceptions */

/* Update `fiber->handled`, now that `fiber` has been put on the chain or taken off it. `me` is the
   running fiber or, in a transfer, the one whose place `fiber` has taken.
   A fiber sees the exception that its resumer is handling, unless it is scheduled. The fibers that
   it holds need no update, as their entries link to this one. */
static inline Py_ALWAYS_INLINE void
lend_exception(Record *me, Record *fiber)
{
    Handled none = {NULL, NULL};
    if (fiber->parent == Py_None || fiber->scheduled == Py_True)
        fiber->handled = none;
    else if (LINK(fiber->parent) == me)
        fiber->handled = (Handled){stackful_own_exception(me), &me->handled};
    else /* a transfer: `fiber` takes over the resumer of `me` */
        fiber->handled = me->handled, me->handled = none;
}

/* Messages */

/* Clear the error that is set, and return it as an exception with its traceback. */
static inline PyObject *
fetch_error(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

/* Wake `receiver`, which is parked on `stack`, and return the message that wakes `me`.
   This takes over the reference to `value`, which a parked C frame must not keep. */
static inline Py_ALWAYS_INLINE PyObject *
send_and_park(Record *me, Record *receiver, PyObject *stack, PyObject *value)
{
    PyObject *saved = me->inbox, *message;
    me->inbox = Py_NewRef(py.NOTHING);
    Py_SETREF(receiver->inbox, value);
    PyObject *keeper = Py_NewRef(keeper_of(receiver, stack));
    PyObject *woke = stackful_switch(me, stack);
    Py_DECREF(keeper);
    if (woke && me->inbox != py.NOTHING) {
        Py_DECREF(woke);
        if (HAS_GIL)
            last_woken = me;
        message = me->inbox;
        me->inbox = saved;
        return message;
    }
    PyObject *error = woke ? NULL : fetch_error();
    message = PyObject_CallFunctionObjArgs(
        py.on_stray_wakeup, me, woke ? woke : Py_None, error ? error : Py_None, NULL);
    Py_XDECREF(woke);
    Py_XDECREF(error);
    Py_SETREF(me->inbox, saved);
    return message;
}

static inline PyObject *
tuple_of(PyObject *const *values, Py_ssize_t count)
{
    PyObject *tuple = PyTuple_New(count);
    while (tuple && count-- > 0)
        PyTuple_SET_ITEM(tuple, count, Py_NewRef(values[count]));
    return tuple;
}

/* An emptied VALUES envelope, kept to spare the next one an allocation; or NULL. */
static PyObject *stackful_unused_envelope;

/* Make the message for exactly these values. It may start the collector. */
static inline PyObject *
values_message(PyObject *const *values, Py_ssize_t count)
{
    if (count == 1)
        return Py_NewRef(values[0]);
    PyObject *tuple = tuple_of(values, count), *envelope = stackful_unused_envelope;
    if (tuple == NULL)
        return NULL;
    if (envelope)
        stackful_unused_envelope = NULL;
    else
        envelope = PyObject_CallOneArg(py.Envelope, py.VALUES);
    if (envelope)
        SET(SLOT(envelope, envelope_payload), tuple);
    Py_DECREF(tuple);
    return envelope;
}

/* Exchange a reference to a VALUES envelope for one to its tuple. */
static inline PyObject *
take_values(PyObject *envelope)
{
    PyObject *tuple = SLOT(envelope, envelope_payload);
    SLOT(envelope, envelope_payload) = Py_NewRef(Py_None);
    if (HAS_GIL && Py_REFCNT(envelope) == 1 && stackful_unused_envelope == NULL)
        stackful_unused_envelope = envelope;
    else
        Py_DECREF(envelope);
    return tuple;
}

/* Return a plain message as it is and several values packed. Hand any other envelope to
   `method`: py.receive for a fiber, or the name py.settle for a handle. */
static inline PyObject *
open_message(PyObject *message, void *self, PyObject *method)
{
    if (message == NULL || !is_envelope(message))
        return message;
    if (SLOT(message, envelope_kind) != py.VALUES)
        Py_SETREF(message, method == py.receive
                               ? PyObject_CallFunctionObjArgs(method, self, message, NULL)
                               : PyObject_CallMethodOneArg(self, method, message));
    else if (PyTuple_GET_SIZE(message = take_values(message)) < 2)
        SET(message, IS_EMPTY(message) ? Py_None : PyTuple_GET_ITEM(message, 0));
    return message;
}

/* Like open_message, but return the tuple of the values. */
static inline PyObject *
open_values(PyObject *message, void *self, PyObject *method)
{
    if (message && is_envelope_of(py.VALUES, message))
        return take_values(message);
    if ((message = open_message(message, self, method)))
        Py_SETREF(message, PyTuple_Pack(1, message));
    return message;
}

/* Call `function` with `first`, unless that is NULL, before the other arguments. */
static inline PyObject *
call_python(PyObject *function, void *first, FAST_ARGS)
{
    PyObject *bound = first ? PyMethod_New(function, first) : Py_NewRef(function);
    PyObject *result = bound ? PyObject_Vectorcall(bound, args, nargs, kwnames) : NULL;
    Py_XDECREF(bound);
    return result;
}
