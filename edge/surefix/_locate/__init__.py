"""Turns scans into fixes with a bundle, and measures fixes against true positions."""

from surefix._locate.engine import Engine
from surefix._locate.evaluation import Evaluation, evaluate
from surefix._locate.fix import Fix, fix_json, new_fix
from surefix._locate.locator import Locator

__all__ = ["Engine", "Evaluation", "Fix", "Locator", "evaluate", "fix_json", "new_fix"]
