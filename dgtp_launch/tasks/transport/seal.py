"""AES-256-GCM for one direction of one connection, under keys derived from the leg's secret."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

CHALLENGE_BYTES = 32
TAG_BYTES = 16
# GCM's margin shrinks with what one key has sealed. TLS 1.3 allows about five times this.
_BYTES_PER_KEY = 2**36


class ForgedError(Exception):
    """These bytes are not the next ones that the holder of the secret sealed."""


class Seal:
    """One end seals records and the other opens them. Nonces are counted, which proves their order too."""

    def __init__(self, secret: str, challenges: bytes, label: str) -> None:
        """`challenges` has random bytes from both ends. `label` names the connection and the direction."""
        self._secret = bytes.fromhex(secret)
        self._challenges = challenges
        self._label = label
        self._records = 0
        self._bytes_left = 0

    def seal_into(self, plain: memoryview, sealed: memoryview, clear: memoryview | None = None) -> None:
        """The tag also covers `clear`, which travels as it is."""
        nonce = self._next_nonce(len(plain))
        self._cipher.encrypt_into(nonce, plain, clear, sealed)

    def open_into(self, sealed: memoryview, plain: memoryview, clear: memoryview | None = None) -> None:
        nonce = self._next_nonce(len(plain))
        try:
            self._cipher.decrypt_into(nonce, sealed, clear, plain)
        except InvalidTag:
            raise ForgedError from None

    def seal(self, plain: bytes) -> bytearray:
        sealed = bytearray(len(plain) + TAG_BYTES)
        self.seal_into(memoryview(plain), memoryview(sealed))
        return sealed

    def open(self, sealed: bytes | memoryview) -> bytearray:
        plain = bytearray(len(sealed) - TAG_BYTES)
        self.open_into(memoryview(sealed), memoryview(plain))
        return plain

    def _next_nonce(self, size_bytes: int) -> bytes:
        if self._bytes_left <= 0:
            purpose = f"dgtp-launch {self._label} from record {self._records}".encode()
            self._cipher = AESGCM(HKDF(SHA256(), 32, self._challenges, purpose).derive(self._secret))
            self._bytes_left = _BYTES_PER_KEY
        self._bytes_left -= size_bytes + TAG_BYTES
        self._records += 1
        return self._records.to_bytes(12, "big")
