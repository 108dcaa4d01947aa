"""The daemon, in layers: `config`, `home_assistant`, `core` (no I/O), `service` (the process) and `web`.

Other folders import from those by name, so that a gateway without pages never loads them.
"""
