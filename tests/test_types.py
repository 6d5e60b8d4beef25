"""What a type checker sees of the package from a user's script."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import branchfilter as bf


@pytest.mark.slow
def test_a_strict_checker_accepts_right_calls_and_finds_typos(tmp_path):
    pytest.importorskip("mypy")
    script = Path(__file__).with_name("typed_script.py")
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", script],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(bf.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
