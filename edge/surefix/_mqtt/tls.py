"""The TLS settings of a broker connection, and what to tell a user when they fail."""

import ssl

from surefix._base import InputError

HANDSHAKE_SECONDS = 3.0

_UNKNOWN_AUTHORITY = "give the certificate of the authority that signed it as ca_file"
_OTHER_NAME = "connect by a name that the certificate lists, or issue it again for this one"
# The keys are OpenSSL's X509_V_ERR codes.
_ADVICE_BY_CODE = {
    2: _UNKNOWN_AUTHORITY,
    7: _UNKNOWN_AUTHORITY,
    9: "check this machine's date",
    10: "renew the broker's certificate or its authority's, or check this machine's date",
    18: f"{_UNKNOWN_AUTHORITY}, and check that the two certificates do not have the same subject",
    19: _UNKNOWN_AUTHORITY,
    20: _UNKNOWN_AUTHORITY,
    21: _UNKNOWN_AUTHORITY,
    62: _OTHER_NAME,
    64: _OTHER_NAME,
}


class _HandshakeTimeoutSocket(ssl.SSLSocket):
    """Gives the TLS handshake a short timeout. paho 2.1.0 would wait for a whole keep-alive period."""

    def do_handshake(self, block: bool = False) -> None:
        """Make the TLS handshake, and raise SSLError if the broker does not answer in time."""
        self.settimeout(HANDSHAKE_SECONDS)
        try:
            super().do_handshake(block)
        except TimeoutError:
            self.close()
            raise ssl.SSLError(f"no answer to the handshake in {HANDSHAKE_SECONDS:g} s") from None


def tls_context(ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    """Return a context that verifies the broker's chain and host name. Raises InputError for a bad file."""
    if key_file and not cert_file:
        raise InputError("A key file needs its client certificate too. Pass --cert-file.")
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            # The empty password makes an encrypted key an error, where OpenSSL would ask at the terminal.
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as cause:
        files = ", ".join(name for name in (ca_file, cert_file, key_file) if name)
        raise InputError(f"{files}: cannot be loaded ({cause}). Give unencrypted PEM files.") from cause
    # Strict checking, the default from Python 3.13, is turned off. It requires X.509 extensions that are missing from
    # certificates made by Mosquitto's own instructions.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.sslsocket_class = _HandshakeTimeoutSocket
    return context


def tls_problem(error: ssl.SSLError) -> str:
    """Return the cause of a failed handshake in words, with its remedy."""
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = _ADVICE_BY_CODE.get(error.verify_code, "issue the broker's certificate or its authority's again")
        return f"its certificate was not accepted ({error.verify_message.rstrip('.')}); {advice}"
    cause = getattr(error, "reason", None) or error.args[-1]
    return f"TLS failed ({cause}); check that this port speaks TLS, and any client certificate"
