"""When coroutines start and end: each thread's state, the pool, the collector, exit and fork."""
