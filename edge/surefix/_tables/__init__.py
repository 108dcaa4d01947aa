"""Reads survey and scan tables as people save them. It says how it understood a file, or refuses it."""
