"""The names under which the integration and its settings are stored."""

DOMAIN = "surefix"
CONF_PREFIX = "prefix"
CONF_ADDRESSES = "addresses"
