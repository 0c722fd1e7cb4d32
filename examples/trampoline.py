"""Recurse far past the recursion limit: each call is a coroutine, and a loop runs them."""

from stackful import Coroutine, yield_


def call(fn, *args):
    return yield_(Coroutine(fn, *args))


def trampoline(fn, *args):
    stack, value = [Coroutine(fn, *args)], None
    while stack:
        value = stack[-1].resume(value)
        if stack[-1].done:
            stack.pop()
        else:
            stack.append(value)
            value = None
    return value


def triangle(n):
    return n + call(triangle, n - 1) if n else 0


print(trampoline(triangle, 20_000))
