"""`surefix demo`, and the throwaway broker that it runs on."""

from surefix_export._demo.local_broker import free_port, local_broker, running
from surefix_export._demo.run import Demo, run_demo

__all__ = ["Demo", "free_port", "local_broker", "run_demo", "running"]
