"""Stackful coroutines: yield from any call depth."""

from . import _one_copy  # noqa: F401  (first, as it decides where the core comes from)
from ._base import CoroutineError
from ._base import publish as _publish
from ._core import (
    Coroutine,
    State,
    accelerated,
    current,
    deep,
    no_yield,
    transfer,
    yield_,
    yield_from,
)
from ._generators.decorators import consumer, generator
from ._generators.generator import Generator
from ._generators.pull import pull
from ._generators.streams.chunks import chunks
from ._generators.streams.feeder import Feeder
from ._generators.streams.pipe import pipe
from ._scope import Scope

__all__ = [
    "Coroutine", "CoroutineError", "Feeder", "Generator", "Scope", "State", "accelerated", "chunks",
    "consumer", "current", "deep", "generator", "no_yield", "pipe", "pull", "transfer", "yield_",
    "yield_from",
]  # fmt: skip
_publish(globals())
