/* Find which of foreign.py's libraries have a frame on the running body's C stack.

   Unwinding takes microseconds, so each result is kept with the place and value of every return
   address that led to it. If those are all still there, the calls are the same ones. */

#include "switch.h"

#if defined(__linux__) && defined(__GNUC__) && !defined(__arm__)

#include <link.h>
#include <unwind.h>

typedef struct {
    uintptr_t *place, address;
} Call;

typedef struct {
    char *tip, *base; /* the ends of the stack; `tip` is NULL if this is not to be reused */
    Call *calls;
    size_t count, room;
    long libraries;
} Trace;

typedef struct {
    uintptr_t start, end;
    long libraries;
    const char *path;
} Segment;

#define TRACES 251
static Trace traces[TRACES];
static Segment *segments;
static size_t segment_count;

static _Unwind_Reason_Code
add_call(struct _Unwind_Context *context, void *arg)
{
    Trace *trace = arg;
    uintptr_t *above = (uintptr_t *)_Unwind_GetCFA(context);
    /* Past the body's base lie the remains of whoever started its greenlet. */
    if ((char *)above > trace->base)
        return _URC_END_OF_STACK;
    if ((char *)above <= trace->tip) /* our own calls */
        return _URC_NO_REASON;
    if (trace->count == trace->room) {
        Call *calls = PyMem_RawRealloc(trace->calls, (trace->room * 2 + 8) * sizeof *calls);
        if (calls == NULL)
            return _URC_END_OF_STACK;
        trace->calls = calls;
        trace->room = trace->room * 2 + 8;
    }
    trace->calls[trace->count++] = (Call){above - 1, _Unwind_GetIP(context)};
    return _URC_NO_REASON;
}

static int
find_segment(struct dl_phdr_info *object, size_t size, void *arg)
{
    Segment *found = arg;
    for (int i = 0; i < object->dlpi_phnum; i++) {
        uintptr_t start = object->dlpi_addr + object->dlpi_phdr[i].p_vaddr;
        uintptr_t end = start + object->dlpi_phdr[i].p_memsz;
        if (object->dlpi_phdr[i].p_type == PT_LOAD && start <= found->start && found->start < end) {
            *found = (Segment){start, end, 0, object->dlpi_name};
            return 1;
        }
    }
    return 0;
}

/* The libraries that the code at `address` belongs to. For a shared object that is new to us,
   ask `classify`, or return -1 if that is NULL or fails. */
static long
libraries_at(uintptr_t address, PyObject *classify)
{
    for (size_t i = 0; i < segment_count; i++)
        if (segments[i].start <= address && address < segments[i].end)
            return segments[i].libraries;
    Segment found = {address};
    if (!dl_iterate_phdr(find_segment, &found))
        return 0; /* code that was compiled at run time */
    if (classify == NULL)
        return -1;
    PyObject *bits = PyObject_CallFunction(classify, "N", PyUnicode_DecodeFSDefault(found.path));
    found.libraries = bits ? PyLong_AsLong(bits) : -1;
    Py_XDECREF(bits);
    Segment *more = bits ? PyMem_RawRealloc(segments, (segment_count + 1) * sizeof *more) : NULL;
    if (more)
        (segments = more)[segment_count++] = found;
    return found.libraries;
}

static int
still_stands(Trace *trace)
{
    /* Innermost first, so that each place is known to hold a return address when it is read. */
    for (size_t i = 0; i < trace->count; i++)
        if (*trace->calls[i].place != trace->calls[i].address)
            return 0;
    return 1;
}

static Py_NO_INLINE long
stackful_libraries_under(Record *me, PyObject *classify)
{
    char *tip = __builtin_frame_address(0);
    Trace *kept = &traces[(uintptr_t)tip / 16 % TRACES];
    if (kept->tip == tip && kept->base == me->base && still_stands(kept))
        return kept->libraries;
    Trace trace = {tip, me->base}; /* apart from the table, as `classify` may come back here */
    _Unwind_Backtrace(add_call, &trace);
    for (size_t i = 0; i < trace.count && trace.libraries >= 0; i++)
        trace.libraries |= libraries_at(trace.calls[i].address, classify);
    /* On a processor that keeps return addresses elsewhere, no trace stands. */
    if (trace.libraries < 0 || trace.count == 0 || !still_stands(&trace))
        trace.tip = NULL;
    PyMem_RawFree(kept->calls);
    *kept = trace;
    return trace.libraries;
}

#else

static long
stackful_libraries_under(Record *me, PyObject *classify)
{
    return 0;
}

#endif

static PyObject *
speedups_libraries_under(PyObject *module, FAST_ARGS)
{
    Py_ssize_t modules = PyDict_GET_SIZE(py.modules);
    if (modules != stackful_modules_seen && !stackful_watches_libraries) {
        PyObject *any_loaded = PyObject_CallNoArgs(args[0]);
        if (any_loaded == NULL)
            return NULL;
        stackful_watches_libraries |= any_loaded == Py_True;
        stackful_modules_seen = modules;
        Py_DECREF(any_loaded);
    }
    Record *me = running(NULL);
    int looks = me && me->base && stackful_watches_libraries;
    long libraries = looks ? stackful_libraries_under(me, args[1]) : 0;
    return libraries < 0 ? NULL : PyLong_FromLong(libraries);
}

static PyMethodDef foreign_functions[] = {
    FAST("libraries_under", speedups_libraries_under, NULL),
    {NULL},
};
