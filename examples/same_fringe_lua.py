"""Same fringe, as a Lua programmer would write it."""

from stackful.lua import coroutine


def leaves(tree):
    if isinstance(tree, tuple):
        for branch in tree:
            leaves(branch)
    else:
        coroutine.yield_(tree)


def same_fringe(left, right):
    a, b = coroutine.wrap(leaves), coroutine.wrap(leaves)
    while True:
        x, y = a(left), b(right)
        if x != y:
            return False
        if x is None:
            return True


print(same_fringe(((1, 2), 3), (1, (2, 3))), same_fringe(((1, 2), 3), (1, 2)))
