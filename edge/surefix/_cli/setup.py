"""`surefix setup`, which is another name for `surefix run`."""

from surefix._cli.run import EXAMPLE, add_arguments, run

__all__ = ["EXAMPLE", "add_arguments", "run"]
