/* Where the running thread's C stack lies. */

#ifdef _WIN32
#include <windows.h>
#else
#include <pthread.h>
#endif

/* It grows down from `start` to `end`. Both are 0 if the system does not say. */
typedef struct {
    uintptr_t start, end;
} ThreadStack;

static ThreadStack
find_thread_stack(void)
{
    ThreadStack found = {0, 0};
#if defined(_WIN32)
    ULONG_PTR end, start;
    GetCurrentThreadStackLimits(&end, &start);
    found = (ThreadStack){start, end};
#elif defined(__APPLE__)
    found.start = (uintptr_t)pthread_get_stackaddr_np(pthread_self());
    found.end = found.start - pthread_get_stacksize_np(pthread_self());
#elif defined(__linux__)
    void *end;
    size_t size;
    pthread_attr_t attributes;
    if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
        if (pthread_attr_getstack(&attributes, &end, &size) == 0)
            found = (ThreadStack){(uintptr_t)end + size, (uintptr_t)end};
        pthread_attr_destroy(&attributes);
    }
#endif
    return found;
}

static inline ThreadStack
thread_stack(void)
{
    static THREAD_LOCAL ThreadStack known;
    static THREAD_LOCAL int has_asked;
    if (!has_asked) {
        known = find_thread_stack();
        has_asked = 1;
    }
    return known;
}
