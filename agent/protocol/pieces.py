"""How an item is cut into pieces, and sets of pieces."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from agent.base.schema import FormatError, Limit

STRIPE_WIDTH = 64
STRIPE_SYMBOLS = 256  # plain and repair together
MAX_PIECES = 1 << 20
MIN_PIECE_BYTES = 4 << 10
USUAL_PIECE_BYTES = 64 << 10
MAX_PIECE_BYTES = 1 << 20
MAX_ITEM_BYTES = 10**12
_FAST_PIECE_BYTES = 256 << 10
_PIECE_S = 0.25  # the most time that a cut in the link should waste


@dataclass(slots=True, unsafe_hash=True)
class PieceSet:
    """A set of piece numbers, kept as the bits of one integer.

    It is never changed, so any thread may use it. It is not frozen only because that is too slow.
    """

    bits: int = 0

    @classmethod
    def of(cls, numbers: Iterable[int]) -> "PieceSet":
        bits = 0
        for number in numbers:
            bits |= 1 << number
        return cls(bits)

    def __len__(self) -> int:
        return self.bits.bit_count()

    def __bool__(self) -> bool:
        return self.bits != 0

    def __contains__(self, number: int) -> bool:
        return bool(self.bits >> number & 1)

    def __iter__(self) -> Iterator[int]:
        start, bitmap = self.to_plain()
        for offset, byte in enumerate(bitmap):
            if byte:
                yield from (start + offset * 8 + bit for bit in range(8) if byte >> bit & 1)

    def __or__(self, other: "PieceSet") -> "PieceSet":
        return PieceSet(self.bits | other.bits)

    def __and__(self, other: "PieceSet") -> "PieceSet":
        return PieceSet(self.bits & other.bits)

    def __sub__(self, other: "PieceSet") -> "PieceSet":
        return PieceSet(self.bits & ~other.bits)

    def __le__(self, other: "PieceSet") -> bool:
        return not self - other

    def lowest(self) -> int:
        return (self.bits & -self.bits).bit_length() - 1

    def from_number(self, number: int) -> "PieceSet":
        return PieceSet(self.bits >> number << number)

    def first(self, count: int) -> "PieceSet":
        """Return the `count` lowest numbers."""
        if count >= len(self):
            return self
        low, high = 0, self.bits.bit_length()
        while low < high:
            middle = (low + high) // 2
            if (self.bits & ((1 << middle) - 1)).bit_count() < count:
                low = middle + 1
            else:
                high = middle
        return PieceSet(self.bits & ((1 << low) - 1))

    def to_plain(self) -> tuple[int, bytes]:
        """Return the lowest number, and a bitmap that starts there."""
        start = max(self.lowest(), 0)
        bits = self.bits >> start
        return start, bits.to_bytes((bits.bit_length() + 7) // 8, "little")

    @classmethod
    def from_plain(cls, value: object) -> "PieceSet":
        match value:
            # The room above MAX_PIECES is for repair symbols.
            case (int(start), bytes(bitmap)) if 0 <= start <= 4 * MAX_PIECES - 8 * len(bitmap):
                return cls(int.from_bytes(bitmap, "little") << start)
        raise FormatError("not a set of pieces")


NO_PIECES = PieceSet()


class Layout(NamedTuple):
    """The geometry of an item's sealed bytes. It never changes, so any thread may use it.

    Pieces are numbered in file order and dealt to the stripes in turn: number = index × stripes +
    stripe. Any run of numbers is therefore spread evenly over the stripes. The numbers after the
    last plain piece are repair symbols.
    """

    size_bytes: Annotated[int, Limit(1, MAX_PIECES * MAX_PIECE_BYTES)]
    piece_bytes: Annotated[int, Limit(MIN_PIECE_BYTES, MAX_PIECE_BYTES)]

    @property
    def pieces(self) -> int:
        return -(-self.size_bytes // self.piece_bytes)

    @property
    def stripes(self) -> int:
        return -(-self.pieces // STRIPE_WIDTH)

    @property
    def everything(self) -> PieceSet:
        """The plain pieces."""
        return PieceSet((1 << self.pieces) - 1)

    @property
    def symbols(self) -> PieceSet:
        """The plain pieces and every repair symbol."""
        return PieceSet((1 << self.stripes * STRIPE_SYMBOLS) - 1)

    @property
    def symbol_bytes(self) -> int:
        return min(self.piece_bytes, self.size_bytes)

    @property
    def coded_bytes(self) -> int:
        """The most space that pieces which just rebuild the item can take."""
        return self.pieces * self.symbol_bytes

    def is_plain(self, pieces: PieceSet) -> bool:
        return pieces.bits.bit_length() <= self.pieces

    def width(self, stripe: int) -> int:
        """Return K, the number of plain pieces in this stripe."""
        return -(-(self.pieces - stripe) // self.stripes)

    def address(self, number: int) -> tuple[int, int]:
        """Return a piece's stripe and its index there."""
        index, stripe = divmod(number, self.stripes)
        return stripe, index

    def number(self, stripe: int, index: int) -> int:
        return index * self.stripes + stripe

    def length(self, number: int) -> int:
        if number == self.pieces - 1:
            return self.size_bytes - number * self.piece_bytes
        return self.symbol_bytes

    def bytes_in(self, pieces: PieceSet) -> int:
        if not (bits := pieces.bits):
            return 0
        last, beyond = divmod(self.size_bytes - 1, self.piece_bytes)
        symbol_bytes = self.piece_bytes if last else self.size_bytes
        return bits.bit_count() * symbol_bytes - (bits >> last & 1) * (symbol_bytes - beyond - 1)

    def cut(self, sealed: bytes) -> Iterator[tuple[int, bytes]]:
        """Yield the plain pieces of a whole item that is in memory, each with its number."""
        size = self.piece_bytes
        return enumerate(sealed[at : at + size] for at in range(0, len(sealed), size))

    def covering(self, pieces: PieceSet, size_bytes: int) -> PieceSet:
        """Return the first pieces that make up at least this many bytes, or all if too few."""
        return pieces.first(-(-size_bytes // self.symbol_bytes))

    def fitting(self, pieces: PieceSet, size_bytes: int) -> PieceSet:
        """Return the first pieces that make up at most this many bytes."""
        if self.bytes_in(pieces) <= size_bytes:
            return pieces
        return pieces.first(max(size_bytes, 0) // self.symbol_bytes)


def choose_piece_bytes(size_bytes: int | None, bytes_per_s: float = 0.0) -> int:
    """Choose the size of an item's pieces. A `size_bytes` of None means that it is unknown.

    Pieces must be small enough that an item can be shared out and a cut wastes little. But each
    costs a signature, so large items get large pieces where links are fast enough.
    """
    if size_bytes is None:
        return USUAL_PIECE_BYTES
    piece_bytes = MIN_PIECE_BYTES
    while piece_bytes < MAX_PIECE_BYTES:
        most_pieces = 128 if piece_bytes < USUAL_PIECE_BYTES else 65536
        if 2 * piece_bytes <= min(_FAST_PIECE_BYTES, bytes_per_s * _PIECE_S):
            most_pieces = min(most_pieces, 600)
        if size_bytes <= most_pieces * piece_bytes:
            break
        piece_bytes *= 2
    return piece_bytes
