"""Found only where `particles` is not installed, to say how to install it.

A model's first line imports `particles`, before ssm_dcc could explain. So the wheel has a .pth file
that puts this module's folder on the path, behind the installed packages.
"""

import importlib.machinery
import importlib.util
import os
import shlex
import sys

_elsewhere = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
_spec = importlib.machinery.PathFinder.find_spec(__name__, _elsewhere)
if _spec is None or _spec.loader is None:
    raise ModuleNotFoundError(
        "ssm_dcc needs the package `particles`. It asks for an old NumPy that Python 3.13 and "
        "later lack, but runs under the new one. Install it with:\n\n"
        f"    {shlex.quote(sys.executable)} -m pip install --no-deps particles==0.4\n\n"
        "or, with uv: uv pip install --no-deps particles==0.4",
        name=__name__,
    )
# It is installed further down the path, as with a user's and a system's packages.
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
