"""Checking whether a window can open here."""

import os
import subprocess
import sys

# Qt ends the process when it cannot reach a display, so it is tried in a subprocess.
_PROBE = """
import sys
try:
    from qtpy.QtWidgets import QApplication
except Exception:
    sys.exit(3)
sys.exit(4 if QApplication([]).platformName() in ("offscreen", "minimal") else 0)
"""


def display_problem() -> str | None:
    """Return why no window can open, as a clause, or None if one can."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "there is no display"
    code = subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True, check=False).returncode
    if code == 3:
        return "Qt is missing or does not load (the extra `all` installs it)"
    return "Qt cannot draw on the display" if code else None
