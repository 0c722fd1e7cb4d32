/* The plain case of each yield, of transfer and of a wait. Python gets every other. */

/* Suspend `fiber`, which is `me` or its `forward_to`, and return the unopened message that resumes
   it. Until it is woken, the resumer keeps its own fiber and stack alive. This takes over
   `value`. */
static inline Py_ALWAYS_INLINE PyObject *
suspend(Record *me, Record *fiber, PyObject *value)
{
    Record *parent = LINK(fiber->parent);
    PyObject *resumer_stack = fiber->resumer_stack;
    SET(fiber->state, py.SUSPENDED);
    RELINK(parent, child, Py_None);
    RELINK(fiber, parent, Py_None);
    RELINK(fiber, resumer_stack, Py_None);
    lend_exception(me, fiber);
    return send_and_park(me, parent, resumer_stack, value);
}

/* Turn the message that resumes `me` into the outcome of its yield. Takes over `message`. */
static inline PyObject *
reply_to(Record *me, PyObject *message)
{
    if (message != Py_None)
        return open_message(message, me, py.receive);
    Py_DECREF(message);
    return Py_NewRef(me->reply);
}

static inline Py_ssize_t
room_in_batch(Record *me)
{
    return PyLong_AsSsize_t(SLOT(me->batch, batch_size)) - PyList_GET_SIZE(me->batch);
}

/* The twin of offer() and forward(), for a running fiber that may suspend. Takes over `item`. */
static inline Py_ALWAYS_INLINE PyObject *
offer(Record *me, PyObject *item)
{
    if (me->batch != Py_None) {
        int failed = PyList_Append(me->batch, item);
        Py_DECREF(item);
        if (failed || room_in_batch(me) > 0)
            return failed ? NULL : Py_NewRef(me->reply);
        item = Py_NewRef(Py_None);
    }
    if (me->forward_to == Py_None)
        return reply_to(me, suspend(me, me, item));
    Record *forward_to = LINK(me->forward_to);
    RELINK(forward_to, forwarder, me);
    PyObject *message = suspend(me, forward_to, item);
    RELINK(forward_to, forwarder, Py_None);
    if (message != py.STOP_FORWARDING)
        return reply_to(me, message);
    Py_DECREF(message);
    return PyObject_CallOneArg(py.stop_forwarding, (PyObject *)me);
}

/* Whether offer() is a plain case for the running `me`. */
static inline int
may_offer(Record *me)
{
    if (me->resumer_stack == Py_None) /* as with thread=True, whose batch another thread may free */
        return 0;
    if (me->batch != Py_None && room_in_batch(me) > 1)
        return IS_EMPTY(me->no_yields) && !may_be_collecting(); /* it will not suspend */
    return HOOK(me, yield_override) == Py_None && may_suspend(me, me->no_yields);
}

/* The twin of emit(), for a running fiber that may offer. */
static inline Py_ALWAYS_INLINE PyObject *
emit(Record *me, FAST_ARGS)
{
    if (HOOK(me, item) == Py_None && nargs <= 1)
        return offer(me, Py_NewRef(nargs ? args[0] : Py_None));
    PyObject *make_item = HOOK(me, item);
    PyObject *item = make_item == Py_None ? tuple_of(args, nargs)
                                          : PyObject_Vectorcall(make_item, args, nargs, kwnames);
    if (item && may_offer(me)) /* again, as making the item may have run any code */
        return offer(me, item);
    PyObject *rule = item ? py.offer : py.on_lost_item, *subject = item ? item : fetch_error();
    Py_SETREF(subject, PyObject_CallFunctionObjArgs(rule, me, subject, NULL));
    return subject;
}

/* Return the result of `call`, which may park `me`. Meanwhile note where this function's arguments
   lie, unless an outer call has: owned_slots, in cpython_cycles.c, needs that for the collector. */
#define RETURN_PARKING(me, call)                    \
    do {                                            \
        int outermost = me && me->operands == NULL; \
        if (outermost) {                            \
            me->operands = args;                    \
            me->operand_count = (int)nargs;         \
        }                                           \
        PyObject *result = call;                    \
        if (outermost)                              \
            me->operands = NULL;                    \
        return result;                              \
    } while (0)

/* Whether a call of emit() would come straight to the `hand_over` of a fiber with its own thread. */
static inline int
hands_over(Record *fiber, Py_ssize_t nargs, PyObject *kwnames)
{
    return has_own_thread((PyObject *)fiber) && nargs == 1 && !kwnames &&
           HOOK(fiber, item) == Py_None && HOOK(fiber, yield_override) == Py_None;
}

static PyObject *
speedups_yield(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL);
    /* Not with thread=True, where another thread may replace the override at any time. */
    int is_overridden = me && HOOK(me, yield_override) != Py_None && me->parent != Py_None;
    if (is_overridden && nargs == 1 && !kwnames) {
        PyObject *yield_override = Py_NewRef(HOOK(me, yield_override)); /* a close replaces it */
        Py_SETREF(yield_override, PyObject_CallOneArg(yield_override, args[0]));
        return yield_override;
    }
    if (me && hands_over(me, nargs, kwnames))
        return PyObject_CallMethodOneArg((PyObject *)me, py.hand_over, args[0]);
    int plain = me && !kwnames && (nargs == 1 || (nargs == 0 && HOOK(me, item) == Py_None));
    RETURN_PARKING(me, plain && may_offer(me)
                           ? emit(me, args, nargs, NULL)
                           : PyObject_Vectorcall(py.yield_, args, nargs, kwnames));
}

static PyObject *
bound_emit(PyObject *fiber, FAST_ARGS)
{
    if (hands_over(LINK(fiber), nargs, kwnames))
        return PyObject_CallMethodOneArg(fiber, py.hand_over, args[0]);
    Record *me = running(NULL);
    int plain = LINK(fiber) == me && (!kwnames || HOOK(me, item) != Py_None) && may_offer(me);
    RETURN_PARKING(me, plain ? emit(me, args, nargs, kwnames)
                             : call_python(py.emit, fiber, args, nargs, kwnames));
}

static PyObject *
bound_yield(PyObject *fiber, FAST_ARGS)
{
    Record *me = running(NULL);
    int plain = fiber == (PyObject *)me && nargs <= 1 && !kwnames && may_suspend(me, me->no_yields);
    RETURN_PARKING(me, plain ? reply_to(me, suspend(me, me, Py_NewRef(nargs ? args[0] : Py_None)))
                             : call_python(py.yield_named, fiber, args, nargs, kwnames));
}

static PyObject *
speedups_yield_named(PyObject *module, FAST_ARGS)
{
    return bound_yield(args[0], args + 1, nargs - 1, kwnames);
}

/* Put `fiber` in the place of `link`, which is on the chain of the running `me`, and wake `top`. */
static inline Py_ALWAYS_INLINE PyObject *
transfer(Record *me, Record *link, Record *fiber, Record *top, PyObject *value)
{
    RELINK(LINK(link->parent), child, fiber);
    SET(link->state, py.SUSPENDED);
    SET(fiber->state, py.RUNNING);
    fiber->depth = link->depth;
    RELINK(fiber, parent, link->parent);
    RELINK(fiber, resumer_stack, link->resumer_stack);
    RELINK(link, parent, Py_None);
    RELINK(link, resumer_stack, Py_None);
    lend_exception(link, fiber);
    return open_message(send_and_park(me, top, top->stack, Py_NewRef(value)), link, py.receive);
}

/* The twin of innermost_peer(). It gives NULL too unless a yield may plainly suspend that link. */
static inline Record *
innermost_peer(Record *me, PyObject *group)
{
    Record *link = me;
    while (group_of(link) != group) {
        link = LINK(link->parent);
        if (link->parent == Py_None || !IS_EMPTY(link->no_yields) || link->libraries)
            return NULL;
    }
    return link;
}

/* The plain case is between two that are peers already. */
static PyObject *
speedups_transfer(PyObject *module, FAST_ARGS)
{
    Record *me = running(NULL), *fiber = NULL, *link = NULL, *top = NULL;
    PyObject *value = nargs == 2 ? args[1] : Py_None, *group = NULL;
    if (me && !kwnames && (nargs == 1 || nargs == 2) && (fiber = fiber_of(args[0])))
        group = group_of(fiber);
    if (group && may_suspend(me, me->no_yields) && may_resume(me))
        link = innermost_peer(me, group);
    if (link && link->closing == Py_False)
        top = link_to_wake(fiber, me, link->context, link->depth, value);
    if (top)
        note_running(fiber, group);
    RETURN_PARKING(me, top ? transfer(me, link, fiber, top, value)
                           : PyObject_Vectorcall(py.transfer, args, nargs, kwnames));
}

/* What time.monotonic() gives. */
static inline double
monotonic(void)
{
#if PY_VERSION_HEX >= 0x030D0000
    PyTime_t now;
    PyTime_MonotonicRaw(&now);
#else
    _PyTime_t now = _PyTime_GetMonotonicClock();
#endif
    return now * 1e-9;
}

/* The twin of wait(handle, ready, until). A scheduled fiber that waits may pass its place straight
   to the first handle in `ready`. */
static PyObject *
speedups_wait(PyObject *module, FAST_ARGS)
{
    PyObject *handle = args[0], *ready = args[1];
    Record *me = running(NULL), *top = NULL;
    if (!me || own_fiber((Resumable *)handle) != me || !may_suspend(me, me->no_waits) ||
        !IS_EMPTY(SLOT(me->thread, thread_native_runs)))
        return PyObject_Vectorcall(py.wait, args, nargs, NULL);
    int any_ready = !IS_EMPTY(ready) && monotonic() < PyFloat_AS_DOUBLE(args[2]);
    PyObject *first = any_ready ? PySequence_GetItem(ready, 0) : NULL;
    if (any_ready && first == NULL)
        return NULL;
    Record *fiber = first ? fiber_of(first) : NULL;
    Py_XDECREF(first); /* the queue owns it */
    if (fiber && fiber->scheduled == Py_True && may_resume(me))
        top = link_to_wake(fiber, me, NULL, me->depth, Py_None);
    if (top == NULL)
        return reply_to(me, suspend(me, me, Py_NewRef(Py_None)));
    return PySequence_DelItem(ready, 0) < 0 ? NULL : transfer(me, me, fiber, top, Py_None);
}

static PyMethodDef yield_def = FAST(
    "yield_", bound_yield,
    "yield_($self, /, value=None)\n--\n\n"
    "Suspend the coroutine with all that it has resumed, and return what the next resume sends.");

static PyObject *
speedups_yielder(PyObject *module, PyObject *fiber)
{
    return PyCFunction_New(&yield_def, fiber);
}
