"""A content's SHA-256, worked out on another core while the caller seals or opens the rest."""

import hashlib
import threading

_BATCH_BYTES = 1 << 20


class Checksum:
    """A running SHA-256, which hashes each megabyte on a helper thread while the caller goes on.

    At most one helper runs at a time, so chunks are hashed in order. Only one thread may call its
    methods at a time.
    """

    def __init__(self) -> None:
        self.size_bytes = 0
        self._digest = hashlib.sha256()
        self._batch: list[bytes | memoryview] = []
        self._started_bytes = 0
        self._worker: threading.Thread | None = None

    def update(self, *chunks: bytes | memoryview) -> None:
        """Add chunks, which must not change until another megabyte is given or `digest` runs."""
        self._batch += chunks
        self.size_bytes += sum(map(len, chunks))
        if self.size_bytes - self._started_bytes >= _BATCH_BYTES:
            self._worker = threading.Thread(target=self._absorb, args=(self._take(),))
            self._worker.start()

    def digest(self) -> bytes:
        self._absorb(self._take())
        return self._digest.digest()

    def key(self, purpose: bytes) -> bytes:
        """Derive a secret from the content. Knowing only the checksum does not give it away."""
        self.digest()
        further = self._digest.copy()
        # SHA-256's own padding begins 0x80, so this extends nothing.
        further.update(b"\0" + purpose)
        return further.digest()

    def _take(self) -> list[bytes | memoryview]:
        if self._worker:
            self._worker.join()
        batch, self._batch, self._started_bytes = self._batch, [], self.size_bytes
        return batch

    def _absorb(self, batch: list[bytes | memoryview]) -> None:
        for chunk in batch:
            self._digest.update(chunk)
