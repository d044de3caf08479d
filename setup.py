"""Builds the compiled loops, once for each instruction set. With no compiler the package installs without them."""

import platform
import sys
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("torchddgp/_compiled/src")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-ffp-contract=fast", "-fvisibility=hidden", "-w"]
INSTRUCTIONS = {"default": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    AVX2 = ["-mavx2", "-mfma", "-mpopcnt"]
    INSTRUCTIONS |= {"avx2": AVX2, "avx512": [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]}

extensions = [
    Extension(
        f"torchddgp._compiled.loops_{name}",
        sorted(map(str, SOURCE.glob("*.cpp"))),
        depends=sorted(map(str, SOURCE.glob("*.h"))),
        extra_compile_args=FLAGS + flags,
        optional=True,
    )
    for name, flags in INSTRUCTIONS.items()
]
# The source uses the vector extensions of GCC and Clang, which Microsoft's compiler lacks.
setup(ext_modules=[] if sys.platform == "win32" else extensions)
