"""The centre signs each file in a way that a site can check with its invitation alone.

The federation's own authority signs directly. An institution's authority is not the centre's to
use, so the centre then signs with its TLS key, and a site checks the certificate as TLS would.
"""

import base64
from contextlib import suppress

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from distsi_flower.errors import InputError

from .certificates import subject_name

_HASH = hashes.SHA384()
_PSS = padding.PSS(padding.MGF1(_HASH), padding.PSS.DIGEST_LENGTH)


class Signer:
    """A Signer is the centre's key, with the `certificates` that link it to the authority."""

    def __init__(self, private_key: bytes, source: str, certificates: str = "") -> None:
        key = None
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            key = serialization.load_pem_private_key(private_key, None)
        if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
            raise InputError(
                f"{source} cannot sign a request. It must be an RSA or elliptic-curve key in PEM, "
                "with no passphrase."
            )
        self._key = key
        self.certificates = certificates

    def sign(self, statement: bytes) -> str:
        if isinstance(self._key, rsa.RSAPrivateKey):
            signature = self._key.sign(statement, _PSS, _HASH)
        else:
            signature = self._key.sign(statement, ec.ECDSA(_HASH))
        return base64.b64encode(signature).decode()


def fault_in_signature(
    statement: bytes, signature: str, certificates: str, authority: str, host: str
) -> str | None:
    """Say why the centre at `host` did not sign this, in words that follow a file's name."""
    roots = x509.load_pem_x509_certificates(authority.encode())
    if any(_has_signed(root, statement, signature) for root in roots):
        return None
    with suppress(ValueError, x509.InvalidVersion):
        own, *intermediates = x509.load_pem_x509_certificates(certificates.encode())
        if _has_signed(own, statement, signature):
            verifier = PolicyBuilder().store(Store(roots)).build_server_verifier(subject_name(host))
            try:
                verifier.verify(own, intermediates)
            except VerificationError as error:
                return f"has a certificate that is not valid today for {host} ({error})"
            return None
    return "has been edited, or was not signed by this federation's centre"


def _has_signed(certificate: x509.Certificate, statement: bytes, signature: str) -> bool:
    with suppress(ValueError, UnsupportedAlgorithm, InvalidSignature):
        key, raw = certificate.public_key(), base64.b64decode(signature)
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(raw, statement, _PSS, _HASH)
            return True
        if isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(raw, statement, ec.ECDSA(_HASH))
            return True
    return False
