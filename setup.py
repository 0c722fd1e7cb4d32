"""Build the C twin of the switch where that is possible; the package runs without it."""

from pathlib import Path

import greenlet
from setuptools import Extension, setup

TWIN = Path("src/stackful/_core/c")

setup(
    ext_modules=[
        Extension(
            "stackful._core.c._speedups",
            sources=[f"{TWIN.as_posix()}/speedups.c"],
            depends=sorted(part.as_posix() for part in TWIN.glob("*.[ch]")),
            include_dirs=[str(Path(greenlet.__file__).parent)],
            optional=True,
        )
    ]
)
