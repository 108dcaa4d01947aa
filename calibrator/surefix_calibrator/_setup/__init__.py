"""`surefix run`: one lasting process that is the gateway, its map, and the page that sets a site up.

Two files hold all that the user has done: a journal of choices and taps, and a recording of the tag. The survey,
site and config files are made from those, and the bundle by `surefix export` in a process of its own.
"""

from surefix_calibrator._setup.access import PageOptions
from surefix_calibrator._setup.folder import CONFIG_FILE
from surefix_calibrator._setup.run import Setup, run_folder

__all__ = ["CONFIG_FILE", "PageOptions", "Setup", "run_folder"]
