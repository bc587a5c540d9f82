"""Compile the numerical kernel into the wheel, with the machine's C compiler or else with Zig's from PyPI."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = Path(__file__).parent / "src" / "crnscape" / "kernel"
# No -ffast-math: the kernel reports failure through infinities and NaNs.
FLAGS = ["-O3", "-std=c99", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi", "-shared", "-fPIC"]


def compile_kernel(compiler: list[str]) -> bool:
    """Build beside the library and then rename, so that a process that has the old one loaded is not disturbed."""
    draft = KERNEL / f"draft{os.getpid()}.so"
    sources = sorted(map(str, KERNEL.glob("*.c")))
    if subprocess.run([*compiler, *FLAGS, *sources, "-o", str(draft), "-lm"], check=False).returncode:
        return False
    draft.replace(KERNEL / "kernel.lib")
    return True


def system_compiler() -> str | None:
    """A compiler that finds the C library's headers. On macOS, `cc` exists even where no compiler does."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        return None
    probe = subprocess.run([compiler, "-E", "-"], input=b"#include <math.h>\n", capture_output=True, check=False)
    return None if probe.returncode else compiler


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if system_compiler() else ["ziglang>=0.13"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compiler = system_compiler()
        if not compile_kernel([compiler] if compiler else [sys.executable, "-m", "ziglang", "cc"]):
            raise RuntimeError("The C kernel did not compile. Set CC to a C99 compiler, or to 'none' to use Zig's.")
        # Loaded through ctypes, so the wheel is tied to the platform but not to the version of Python.
        build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"] = False
        build_data["artifacts"].append("src/crnscape/kernel/kernel.lib")
