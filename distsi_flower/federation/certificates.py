"""This module makes and reads the federation's certificates, and the sites' keys."""

import base64
import hashlib
import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from distsi_flower.errors import InputError

_AUTHORITY_DAYS = 3650
_SERVER_DAYS = 825
_USAGES = (
    "digital_signature",
    "content_commitment",
    "key_encipherment",
    "data_encipherment",
    "key_agreement",
    "key_cert_sign",
    "crl_sign",
    "encipher_only",
    "decipher_only",
)


def new_authority() -> tuple[bytes, bytes]:
    """Make an authority's certificate and private key, as PEM."""
    key, name = _new_key(), _name("distsi-flower federation authority")
    usage = x509.KeyUsage(**{each: each in ("key_cert_sign", "crl_sign") for each in _USAGES})
    builder = (
        _builder(key, name, name, _AUTHORITY_DAYS)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(usage, critical=True)
    )
    return _pem(builder.sign(key, hashes.SHA384()), key)


def new_server_certificate(
    authority: bytes, authority_key: bytes, *hosts: str
) -> tuple[bytes, bytes]:
    issuer = x509.load_pem_x509_certificate(authority)
    signer = serialization.load_pem_private_key(authority_key, None)
    assert isinstance(signer, ec.EllipticCurvePrivateKey)
    key = _new_key()
    builder = (
        _builder(key, _name("distsi-flower centre"), issuer.subject, _SERVER_DAYS)
        .add_extension(x509.SubjectAlternativeName(map(subject_name, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([x509.OID_SERVER_AUTH]), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    return _pem(builder.sign(signer, hashes.SHA384()), key)


def certificates_in(pem: bytes, source: str) -> str:
    """Return a file's certificates alone, so that a private key in it is never passed on."""
    try:
        found = x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise InputError(f"{source} holds no PEM certificate. Check the file.") from None
    return "".join(each.public_bytes(Encoding.PEM).decode() for each in found)


def new_site_key() -> bytes:
    return _new_key().private_bytes(
        Encoding.PEM, PrivateFormat.OpenSSH, serialization.NoEncryption()
    )


def public_key_of(private_key: bytes, source: str) -> str:
    try:
        key = serialization.load_ssh_private_key(private_key, None).public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"{source} is damaged. Restore it from a backup. Or delete it, and join again for a "
            "new key, which the centre must admit in place of the old before it begins a new run."
        ) from None
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def parse_public_key(data: bytes, source: str) -> str:
    """Return the key in OpenSSH form, without its comment."""
    try:
        key = serialization.load_ssh_public_key(data.removeprefix(b"\xef\xbb\xbf").strip())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise InputError(
            f"{source} is not a site's public key. Ask the site for the .pub file that "
            "`distsi site join` wrote. Its private key must stay at the site."
        )
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def signature_of(message: bytes, private_key: bytes) -> str:
    """Sign a message with a site's key, and return the signature in base64."""
    key = serialization.load_ssh_private_key(private_key, None)
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    return base64.b64encode(key.sign(message, ec.ECDSA(hashes.SHA384()))).decode()


def is_signed(message: bytes, signature: str, public_key: str) -> bool:
    try:
        key = serialization.load_ssh_public_key(public_key.encode())
        if not isinstance(key, ec.EllipticCurvePublicKey):
            return False
        key.verify(base64.b64decode(signature), message, ec.ECDSA(hashes.SHA384()))
    except (ValueError, UnsupportedAlgorithm, InvalidSignature):
        return False
    return True


def as_flower_sends(public_key: str) -> str:
    """Convert a key in OpenSSH form to what a node gives in each call: PEM, in base64."""
    key = serialization.load_ssh_public_key(public_key.encode())
    pem = key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(pem).decode()


def key_fingerprint(public_key: str) -> str:
    """Return a key's fingerprint, as `ssh-keygen -l` gives it."""
    digest = hashlib.sha256(base64.b64decode(public_key.split()[1])).digest()
    return f"SHA256:{base64.b64encode(digest).decode().rstrip('=')}"


def authority_fingerprint(pem: str) -> str:
    """Return the SHA-256 fingerprint of a certificate, or of several together."""
    found = x509.load_pem_x509_certificates(pem.encode())
    return hashlib.sha256(b"".join(each.public_bytes(Encoding.DER) for each in found)).hexdigest()


def subject_name(host: str) -> x509.IPAddress | x509.DNSName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _builder(
    key: ec.EllipticCurvePrivateKey, subject: x509.Name, issuer: x509.Name, days: int
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=1),
        not_valid_after=now + timedelta(days=days),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _pem(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> tuple[bytes, bytes]:
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(Encoding.PEM), private
