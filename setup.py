"""Build the C twin of the switch where that is possible; the package runs without it."""

from pathlib import Path

import greenlet
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

TWIN = Path("src/stackful/_core/c")


class Build(build_ext):
    def build_extension(self, extension):
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c11"]
        super().build_extension(extension)


class SourceWithTests(sdist):
    def make_distribution(self):
        """Add all that the tests read."""
        self.filelist.include("CHANGELOG.md")
        for folder in "benchmarks", "docs", "examples", "tests":
            self.filelist.graft(folder)
        self.filelist.prune("docs/_build")
        self.filelist.global_exclude("*.pyc")
        self.filelist.remove_duplicates()
        super().make_distribution()


setup(
    cmdclass={"build_ext": Build, "sdist": SourceWithTests},
    ext_modules=[
        Extension(
            "stackful._core.c._speedups",
            sources=[f"{TWIN.as_posix()}/speedups.c"],
            depends=sorted(part.as_posix() for part in TWIN.glob("*.[ch]")),
            include_dirs=[str(Path(greenlet.__file__).parent)],
            optional=True,
        )
    ],
)
