"""Peers: coroutines that have passed control to one another by `transfer`, and their peers."""

from __future__ import annotations

import weakref

from .fiber import RUNNING, SUSPENDED, Fiber, HandleLike


class Peer:
    """One coroutine's place among its peers. It keeps no coroutine alive.

    The peers form a tree, whose root stands for them all. A smaller tree joins a larger one, so
    the way to the root stays short.
    """

    __slots__ = ("handle_ref", "last", "leader", "size")

    def __init__(self, handle: HandleLike) -> None:
        self.handle_ref = weakref.ref(handle)
        self.leader: Peer | None = None  # None at the root
        # Only the root's values of these two count.
        self.size = 1
        self.last = self.handle_ref  # of the peer that ran last


def group_of(fiber: Fiber) -> Peer | None:
    """Return what stands for the fiber and all its peers, or None if it has none."""
    peer: Peer | None = fiber.peer
    while peer is not None and peer.leader is not None:
        peer = peer.leader
    return peer


class Joining:
    """How two coroutines become peers. Making this changes nothing."""

    __slots__ = ("larger", "ours", "smaller", "theirs")

    def __init__(self, one: Fiber, other: HandleLike) -> None:
        self.ours: Peer = one.peer or Peer(one.handle())
        self.theirs: Peer = other._fiber.peer or Peer(other)
        self.larger = group_of(one) or self.ours
        self.smaller = group_of(other._fiber) or self.theirs
        if self.larger.size < self.smaller.size:
            self.larger, self.smaller = self.smaller, self.larger


def note_running(fiber: Fiber) -> None:
    """Take note that a fiber, if it has peers, is the one of them that ran last."""
    if (group := group_of(fiber)) is not None:
        group.last = fiber.peer.handle_ref


def innermost_peer(me: Fiber, group: Peer) -> Fiber | None:
    """Return the innermost link of the chain of `me` that is in `group`, if any is."""
    link = me
    while link is not None and group_of(link) is not group:
        link = link.parent
    return link


def holder_of(fiber: Fiber) -> Fiber:
    """Return the suspended peer whose innermost held link is `fiber`; or else `fiber` itself."""
    if fiber.state == RUNNING and fiber.child is None:
        root = fiber.root()
        if root.state == SUSPENDED and root.peer is not None:
            return root
    return fiber
