"""The three exception types. A message names the cause and the remedy, and is shown as it is."""


class SurefixError(Exception):
    """A failure that the user can act on."""


class InputError(SurefixError, ValueError):
    """A table, setting or scan that cannot be used."""


class BundleError(SurefixError):
    """A bundle that is missing, damaged, too large or too new."""
