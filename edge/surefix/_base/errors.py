"""Defines the three exception types. A message names the cause and the remedy, and users see it unchanged."""


class SurefixError(Exception):
    """Raised for any failure that the user can act on. It is the base of Surefix's other errors."""


class InputError(SurefixError, ValueError):
    """Raised when a table, a setting or a scan cannot be used."""


class BundleError(SurefixError):
    """Raised when a bundle is missing, damaged, too large or too new."""
