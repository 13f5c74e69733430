"""Compressing with zstd where that pays, with a bound on how far the result expands."""

import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import BinaryIO, cast

import zstandard

from agent.security.certificates import NotAuthenticError
from agent.security.checksum import Checksum

MOST_RATIO = 1024
_LEAST_BYTES = 256
_SAMPLE_BYTES = 16 << 10
_PAYS = 0.9
_SMALL_BYTES = 16 << 20
_SMALL_LEVEL, _LARGE_LEVEL = 7, 3
_WINDOW_BYTES = 8 << 20  # more than either level uses
_READ_BYTES = 1 << 20
_SKIPPABLE_FRAME = 0x184D2A50


def pays(start: bytes | memoryview) -> bool:
    """Say whether a file is worth compressing, going by the middle of its first chunk.

    The middle is used because a picture's header says little.
    """
    first = max(len(start) - _SAMPLE_BYTES, 0) // 2
    sample = start[first : first + _SAMPLE_BYTES]
    return len(sample) >= _LEAST_BYTES and len(zstandard.compress(sample, 1)) < _PAYS * len(sample)


class Compressor:
    def __init__(self, expected_bytes: int | None) -> None:
        small = expected_bytes is not None and expected_bytes <= _SMALL_BYTES
        settings = zstandard.ZstdCompressionParameters.from_level(
            _SMALL_LEVEL if small else _LARGE_LEVEL, source_size=expected_bytes or 0
        )
        self._stream = zstandard.ZstdCompressor(compression_params=settings).compressobj()
        self._made_bytes = 0
        self.taken = Checksum()

    def compress(self, data: bytes | memoryview) -> bytes:
        self.taken.update(data)
        self._made_bytes += len(made := self._stream.compress(data))
        return made

    def finish(self) -> Iterator[bytes]:
        """Yield the rest of the output.

        Output that would expand beyond the bound is padded with frames that any reader skips.
        """
        yield (last := self._stream.flush())
        del self._stream  # free it now, or a batch would keep the tables of all its files
        lacking_bytes = -(-self.taken.size_bytes // MOST_RATIO) - self._made_bytes - len(last)
        for start in range(0, lacking_bytes, _READ_BYTES):
            length = min(lacking_bytes - start, _READ_BYTES)
            yield struct.pack("<II", _SKIPPABLE_FRAME, length) + bytes(length)


def expand(chunks: Iterator[bytes], size_bytes: int) -> Iterator[bytes]:
    """Yield the expanded bytes, and never more than `size_bytes` of them.

    Raises NotAuthenticError unless they come to exactly that size.
    """
    expander = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES)
    source = cast(BinaryIO, SimpleNamespace(read=lambda _: next(chunks, b"")))
    try:
        with expander.stream_reader(source, closefd=False) as reader:
            while (chunk := reader.read(_READ_BYTES)) and (
                size_bytes := size_bytes - len(chunk)
            ) >= 0:
                yield chunk
    except zstandard.ZstdError as error:
        raise NotAuthenticError(f"it does not expand: {error}") from None
    if size_bytes:
        raise NotAuthenticError("it does not expand to its stated size")
