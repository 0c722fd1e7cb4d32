"""Same fringe, with Go's push iterators and iter.Pull."""

from stackful import Scope
from stackful.go import iter_pull


def leaves(tree):
    def seq(yield_):
        if isinstance(tree, tuple):
            return all(leaves(branch)(yield_) for branch in tree)
        return yield_(tree)

    return seq


def same_fringe(left, right):
    with Scope() as scope:
        next1, stop1 = iter_pull(leaves(left))
        scope.defer(stop1)
        next2, stop2 = iter_pull(leaves(right))
        scope.defer(stop2)
        while True:
            (v1, ok1), (v2, ok2) = next1(), next2()
            if (v1, ok1) != (v2, ok2):
                return False
            if not ok1:
                return True


print(same_fringe(((1, 2), 3), (1, (2, 3))), same_fringe(((1, 2), 3), (1, 2)))
