"""The `surefix` command: one thin module per command, with its flags. Nothing imports from here."""
