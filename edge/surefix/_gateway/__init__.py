"""The daemon, in layers: `config`, `home_assistant`, `core` (no I/O), `service` (the process) and `web`.

This file imports none of them. Callers import each layer by name, so a gateway without web pages never loads `web`.
"""
