"""The daemon. `core` has no I/O; `link`, `state`, `keeper` and `web` are shells around it."""
