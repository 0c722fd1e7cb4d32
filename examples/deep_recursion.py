"""Recurse far past the recursion limit. Errors reach a caller's `except`, as in any call."""

from stackful import deep


@deep
def total(node):
    if node is None:
        return 0
    value, rest = node
    return value + total(rest)


def linked(values):
    node = None
    for value in values:
        node = value, node
    return node


print(total(linked(range(200_000))))
try:
    total(linked(["no number", *range(200_000)]))
except TypeError as error:
    print("caught:", error)
