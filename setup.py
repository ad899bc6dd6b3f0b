"""Build the Cython kernels. The metadata is in pyproject.toml.

LQREG_OPENMP=0 builds without threads, and LQREG_BOUNDS_CHECK=1 with checked indexing.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CORE = Path("lqreg/_core")
BOUNDS_CHECK = os.environ.get("LQREG_BOUNDS_CHECK") == "1"
# These let loops with square roots and comparisons vectorise, and change no result.
VECTOR_FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
HOMEBREW_OPENMP = [Path("/opt/homebrew/opt/libomp"), Path("/usr/local/opt/libomp")]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return !omp_get_max_threads(); }"


class Flags(NamedTuple):
    compile: list[str]
    link: list[str]


def optimisation_flags(compiler_type: str) -> list[str]:
    if compiler_type == "msvc":
        return ["/O2"]
    if sys.platform == "darwin":
        return VECTOR_FLAGS
    return [*VECTOR_FLAGS, "-g0"]  # Python's own flags ask for debugging symbols, which are large


def openmp_flags(compiler_type: str) -> Flags:
    if compiler_type == "msvc":
        return Flags(compile=["/openmp:experimental"], link=[])
    if sys.platform != "darwin":
        return Flags(compile=["-fopenmp"], link=["-fopenmp"])

    # Apple's clang understands the directives, but comes without the library.
    flags = Flags(compile=["-Xpreprocessor", "-fopenmp"], link=["-lomp"])
    for folder in HOMEBREW_OPENMP:
        if folder.is_dir():
            flags.compile.append(f"-I{folder / 'include'}")
            flags.link.extend([f"-L{folder / 'lib'}", f"-Wl,-rpath,{folder / 'lib'}"])
    return flags


class BuildKernels(build_ext):
    """Add the compiler's own flags, and OpenMP where it works."""

    def build_extensions(self) -> None:
        openmp = self.usable_openmp()
        compile_flags = optimisation_flags(self.compiler.compiler_type) + openmp.compile
        if BOUNDS_CHECK:
            compile_flags.append("-g")  # so that a sanitizer can name the line
        for extension in self.extensions:
            extension.extra_compile_args = compile_flags
            extension.extra_link_args = openmp.link
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def usable_openmp(self) -> Flags:
        """OpenMP's flags, or none if it is turned off or missing."""
        if os.environ.get("LQREG_OPENMP") == "0":
            return Flags(compile=[], link=[])
        flags = openmp_flags(self.compiler.compiler_type)
        if self.builds_probe(flags):
            return flags
        self.warn(
            "no OpenMP was found, so lqreg's kernels will use one thread. For more, install "
            "libomp (on macOS: brew install libomp), and build again."
        )
        return Flags(compile=[], link=[])

    def builds_probe(self, flags: Flags) -> bool:
        """Whether a small OpenMP program builds with these flags."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flags.compile)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags.link)
            except (CompileError, LinkError):
                return False
        return True


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        [
            Extension(
                f"lqreg._core.{source.stem}",
                [source.as_posix()],
                include_dirs=[CORE.as_posix()],
                depends=[(CORE / "vector.h").as_posix()],
            )
            for source in sorted(CORE.glob("*.pyx"))
        ],
        build_dir="build/checked" if BOUNDS_CHECK else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": BOUNDS_CHECK,
            "initializedcheck": BOUNDS_CHECK,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
