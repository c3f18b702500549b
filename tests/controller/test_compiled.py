"""The cache of compiled code."""

import subprocess
import sys

KERNEL = """
from levitangle.controller.compiled import kernel
from . import middle

@kernel
def answer():
    return middle.VALUE
"""
SCRIPT = "from package.outer import answer; print(answer(), sum(answer.stats.cache_hits.values()))"


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (package / "outer.py").write_text(KERNEL)
    (package / "middle.py").write_text("from .inner import (\n    VALUE,\n)\n")
    printed = []
    for value in (1, 1, 2):
        (package / "inner.py").write_text(f"VALUE = {value}\n")
        printed.append(subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, text=True).strip())
    assert printed == ["1 0", "1 1", "2 0"]
