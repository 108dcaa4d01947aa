"""`surefix setup`: one page that leads from an empty folder to a live, certified gateway.

Two files hold all that the user has done: a journal of choices and taps, and a recording of the tag. The survey,
site and config files are made from those, and the bundle by `surefix export` in a process of its own.
"""

from surefix_calibrator._setup.folder import CONFIG_FILE
from surefix_calibrator._setup.run import Setup, run_setup

__all__ = ["CONFIG_FILE", "Setup", "run_setup"]
