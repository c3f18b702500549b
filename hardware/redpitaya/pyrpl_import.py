"""Imports pyrpl without a display, and undoes what importing it does to the process."""

import atexit
import locale
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, util
from types import ModuleType

from ...controller.errors import LevitangleError
from ...controller.extras import missing_extra

_EXTRA = "the Red Pitaya back end", "redpitaya"


@cache
def import_pyrpl() -> ModuleType:
    """The real pyrpl. If the caller's own script has imported it already, that copy is left as it is."""
    if sys.modules.get("pyrpl"):
        return sys.modules["pyrpl"]
    if util.find_spec("pyrpl") is None:
        raise missing_extra(*_EXTRA)
    # Importing fills a folder of settings, which the parts that we use never read again.
    settings = tempfile.TemporaryDirectory(prefix="levitangle-pyrpl-", ignore_cleanup_errors=True)
    try:
        with settings as folder, _restoring_the_process():
            # Without a display, Qt aborts the whole process unless it is told to draw nowhere.
            os.environ.update(QT_QPA_PLATFORM="offscreen", PYRPL_USER_DIR=folder)
            if util.find_spec("PySide6"):
                os.environ.setdefault("QT_API", "pyside6")
            pyrpl = import_module("pyrpl")
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        fix = "install that system library (libgl1, libegl1, ...)" if ".so" in cause else missing_extra(*_EXTRA)
        raise LevitangleError(f"pyrpl cannot be imported ({cause}); {fix}") from None
    sys.modules["pyrpl.widgets.pyrpl_widget"].TIMER.stop()  # it would replace sys.excepthook once Qt events run
    atexit.register(sys.modules["pyrpl.async_utils"].LOOP.close)  # while Qt still stands; later it prints a traceback
    return pyrpl


@contextmanager
def _restoring_the_process() -> Iterator[None]:
    environment, path, hook = dict(os.environ), list(sys.path), sys.excepthook
    root, ours = logging.getLogger(), logging.getLogger("pyrpl")
    handlers, level, region = list(root.handlers), ours.level, locale.setlocale(locale.LC_ALL)
    try:
        with warnings.catch_warnings(), _outside_ipython():
            warnings.simplefilter("ignore")
            yield
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        sys.path[:], sys.excepthook, root.handlers[:] = path, hook, handlers
        sys.modules.pop("pyrpl_utils", None)
        ours.setLevel(level)
        locale.setlocale(locale.LC_ALL, region)


@contextmanager
def _outside_ipython() -> Iterator[None]:
    """pyrpl switches a notebook to Qt's event loop, if it finds `get_ipython` among the builtins."""
    builtins = vars(import_module("builtins"))
    found = builtins.pop("get_ipython", None)
    try:
        yield
    finally:
        if found:
            builtins["get_ipython"] = found
