"""Build the extension modules. Everything else is in pyproject.toml."""

import os
import tempfile
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

KERNELS = "branchfilter/_kernels"
CHECKED = os.environ.get("BRANCHFILTER_CHECKED") == "1"
# Only on request: a warning from a compiler that is newer than ours must not stop a user's build.
STRICT = os.environ.get("BRANCHFILTER_WERROR") == "1"

# The two -fno flags let loops with sqrt and comparisons vectorise, and change no result.
GNU_FLAGS = ["-O3", "-g0", "-DNDEBUG", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
# Some Pythons hand on -flto, which would let the compiler see through `sealed` in operations.h.
GNU_FLAGS += ["-fno-lto"]
SANITIZERS = ["-O2", "-g", "-UNDEBUG", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
OPENMP_PROGRAM = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildWithOptionalOpenMP(build_ext):
    """Use OpenMP if the compiler has it, unless BRANCHFILTER_OPENMP=0."""

    def build_extensions(self) -> None:
        """Choose the flags, then build."""
        is_gnu = self.compiler.compiler_type != "msvc"
        compiling = GNU_FLAGS.copy() if is_gnu else ["/O2", "/std:c11"]
        if is_gnu and self.accepts("int main(void) { return 0; }\n", ["-fopenmp-simd"], []):
            compiling.append("-fopenmp-simd")
        openmp = (["-fopenmp"], ["-fopenmp"]) if is_gnu else (["/openmp"], [])
        if os.environ.get("BRANCHFILTER_OPENMP") == "0" or not self.accepts(
            OPENMP_PROGRAM, *openmp
        ):
            print("branchfilter: building without OpenMP; it will run on one thread")
            openmp = ([], [])
        if is_gnu and STRICT:
            # Each engine includes all the constants of layout.pxi, and uses only some.
            compiling += ["-Wall", "-Werror", "-Wno-unused-but-set-variable"]
        checks = SANITIZERS if CHECKED else []
        for extension in self.extensions:
            threaded = extension.name == "branchfilter._engine.ensemble.passes"
            extension.extra_compile_args = compiling + checks + (openmp[0] if threaded else [])
            extension.extra_link_args = checks + (openmp[1] if threaded else [])
            extension.libraries = ["m"] if is_gnu else []
        super().build_extensions()

    def accepts(self, program: str, compiling: list[str], linking: list[str]) -> bool:
        """Return whether a C program builds with these flags."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except CCompilerError:
                return False
        return True


kernel_sources = [f"{KERNELS}/{name}.c" for name in ("dispatch", "baseline", "avx2", "avx512")]
headers = sorted(glob(f"{KERNELS}/*.h"))
# Each .pyx file is a module. The runner comes first, since it takes the longest to compile.
modules = sorted(Path("branchfilter").rglob("*.pyx"), key=lambda p: (p.stem != "runner", p))
extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [path.as_posix(), *(kernel_sources if path.stem == "runner" else [])],
        include_dirs=[KERNELS],
        depends=headers,
    )
    for path in modules
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    cmdclass={"build_ext": BuildWithOptionalOpenMP},
    options={"build_ext": {"parallel": 2}},
)
