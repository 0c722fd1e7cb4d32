"""Stackful coroutines: yield from any call depth."""

from . import _one_copy  # noqa: F401  (first, as it decides where the core comes from)
from ._base import CoroutineError
from ._core import Coroutine, State, accelerated, current, no_yield, transfer, yield_
from ._generators.decorators import consumer, generator
from ._generators.delegation import yield_from
from ._generators.generator import Generator
from ._generators.pull import pull
from ._generators.streams import Feeder, chunks, pipe
from ._scope import Scope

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
    "pipe",
    "pull",
    "transfer",
    "yield_",
    "yield_from",
]
