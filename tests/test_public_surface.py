"""What users' programs rely on keeps working, and grows only on purpose.

data/public-surface.txt lists it. Add to that file; never take a name, argument, flag or key out of it.
"""

import re
import subprocess
import sys
from pathlib import Path

from support.surface import surface

PROMISED = (Path(__file__).parent / "data" / "public-surface.txt").read_text(encoding="utf-8").splitlines()
MEMBER = re.compile(r"levitangle\.\w+\.\w+\.")


def test_every_promise_is_kept():
    assert sorted(set(PROMISED) - set(surface())) == []


def test_nothing_is_public_by_accident():
    """A class may have members for the product's own use; only the listed ones are promised."""
    assert [line for line in surface() if line not in PROMISED and not MEMBER.match(line)] == []


def test_the_help_and_a_client_start_without_the_numerical_libraries():
    script = "import sys, levitangle.cli; from levitangle.hardware import Client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "scipy", "matplotlib", "h5py", "pint", "amaranth"} & set(loaded)
