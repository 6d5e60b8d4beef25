"""Report what is installed and in use."""

from __future__ import annotations

import platform
from importlib import metadata

from ._engine.ensemble.passes import openmp_threads
from ._kernels import fusion
from ._kernels.runner import instruction_set, supported_instruction_sets
from ._threads import default_threads


def installed_version(package: str) -> str:
    """Return a package's version, or say that it is missing."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def show_versions() -> None:
    """Print the instruction set, threads and package versions in use, as for a bug report."""
    supported = ", ".join(supported_instruction_sets())
    facts = {
        "branchfilter": installed_version("branchfilter"),
        "instruction set": f"{instruction_set()} (BRANCHFILTER_SIMD chooses from {supported})",
        "OpenMP": f"yes, {default_threads()} threads" if openmp_threads() else "no, one thread",
        "fused loops": fusion.status(),
        "Python": f"{platform.python_version()} on {platform.platform()}",
    }
    for package in ("numpy", "scipy", "scikit-learn", "joblib", "llvmlite", "pandas", "matplotlib"):
        facts[package] = installed_version(package)
    for name, fact in facts.items():
        print(f"{name:>15}: {fact}")
