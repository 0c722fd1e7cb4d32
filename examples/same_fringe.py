"""Do two trees of different shapes have the same leaves? A plain recursive walk can tell."""

from itertools import zip_longest

from stackful import Generator, yield_


def visit(tree):
    if isinstance(tree, tuple):
        for branch in tree:
            visit(branch)
    else:
        yield_(tree)


def same_fringe(left, right):
    with Generator(visit, left) as a, Generator(visit, right) as b:
        for x, y in zip_longest(a, b):
            print(f"  {x} {'==' if x == y else '!='} {y}")
            if x != y:
                return False
    return True


if __name__ == "__main__":
    tree = ((1, 2), (3, 4))
    for other in [(1, (2, (3, 4))), (((1, 5), 3), 4)]:
        print(tree, "and", other)
        print("same fringe" if same_fringe(tree, other) else "different fringes")
