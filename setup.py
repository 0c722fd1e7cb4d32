"""Build the C twin of the switch where that is possible; the package runs without it."""

from pathlib import Path

import greenlet
from setuptools import Extension, setup

CORE = "src/stackful/_core/c"
PARTS = ("speedups", "record", "stack", "yields", "handle", "pool", "foreign", "cpython")

setup(
    ext_modules=[
        Extension(
            "stackful._core.c._speedups",
            sources=[f"{CORE}/{name}.c" for name in PARTS],
            depends=[f"{CORE}/speedups.h", f"{CORE}/switch.h"],
            include_dirs=[str(Path(greenlet.__file__).parent)],
            optional=True,
        )
    ]
)
