import os
import subprocess
import sys

import pytest

from levitangle.controller.errors import LevitangleError

_UNDISTURBED = """
import builtins, locale, logging, os, sys, warnings
import numpy as np
from levitangle.hardware.redpitaya.pyrpl_import import import_pyrpl

class ZMQInteractiveShell: ...  # a notebook, which pyrpl would switch to Qt's event loop
builtins.get_ipython = ZMQInteractiveShell

def process():
    root = logging.getLogger()
    return dict(os.environ), sys.path[:], warnings.filters[:], sys.excepthook, root.handlers[:], locale.setlocale(0)

assert "pyrpl" not in sys.modules and "paramiko" not in sys.modules
before = process()
import_pyrpl().APP.processEvents()
assert not [name for name in os.listdir(os.environ["TMPDIR"]) if "pyrpl" in name]  # so a kill leaves none either
assert process() == before and get_ipython is ZMQInteractiveShell
with warnings.catch_warnings(record=True):
    np.array([1j]).astype(float)
"""


def run(script, home):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name and "QT_" not in name}
    environment |= {"HOME": str(home), "TMPDIR": str(home), "PYRPL_USER_DIR": str(home / "no" / "parent")}
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=120)


def test_import_needs_no_display_and_leaves_no_trace(tmp_path):
    result = run(_UNDISTURBED, tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert not [path for path in tmp_path.iterdir() if "pyrpl" in path.name or path.name == "no"]


def test_a_missing_extra_gets_one_line(monkeypatch):
    from levitangle.hardware.redpitaya import pyrpl_import

    monkeypatch.setitem(sys.modules, "pyrpl", None)
    with pytest.raises(LevitangleError, match=r"needs the extra \[redpitaya\]; run pip install"):
        pyrpl_import.import_pyrpl.__wrapped__()
