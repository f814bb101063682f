"""Build each csrc/NAME.pyx as the extension module sparsecov._core.NAME."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: one build runs on every node of a mixed cluster. Wide vectors come from
# BLAS and from the run-time dispatch in csrc/vectors.h.
extensions = [
    Extension(
        f"sparsecov._core.{source.stem}",
        [str(source)],
        include_dirs=["csrc"],
        depends=[str(header) for header in Path("csrc").glob("*.h")],
        # Python's own -fwrapv keeps loops with 32-bit indices from being vectorized.
        extra_compile_args=["-O3", "-fopenmp", "-fno-math-errno", "-fno-wrapv"],
        extra_link_args=["-fopenmp"],
    )
    for source in sorted(Path("csrc").glob("*.pyx"))
]

setup(
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}},
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=["csrc"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
)
