"""Stackful coroutines: yield from any call depth."""

from ._base import CoroutineError
from ._core import Coroutine, State, accelerated, current, no_yield, transfer, yield_
from ._decorators import consumer, generator
from ._generator import Generator, yield_from
from ._pull import pull
from ._scope import Scope
from ._streams import Feeder, chunks

__all__ = [
    "Coroutine",
    "CoroutineError",
    "Feeder",
    "Generator",
    "Scope",
    "State",
    "accelerated",
    "chunks",
    "consumer",
    "current",
    "generator",
    "no_yield",
    "pull",
    "transfer",
    "yield_",
    "yield_from",
]
