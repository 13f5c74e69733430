import random
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet

layouts = st.integers(1, 300 * 4096).map(lambda size_bytes: Layout(size_bytes, 4096))


def drawn(layout, chance):
    span = chance.choice([layout.pieces, 2 * layout.pieces, len(layout.symbols)])
    return PieceSet.of(chance.sample(range(span), chance.randint(0, min(span, 2 * layout.pieces))))


def rank(layout, pieces):
    counts = Counter(layout.address(number)[0] for number in pieces)
    return sum(min(count, layout.width(stripe)) for stripe, count in counts.items())


@given(layouts, st.integers(0, 999))
def test_sets_of_symbols_are_worth_their_rank(layout, seed):
    chance = random.Random(seed)
    pieces, beside = drawn(layout, chance), drawn(layout, chance)
    useful, before = stripes.useful(layout, pieces, beside), rank(layout, beside)
    assert useful <= pieces - beside
    assert before + len(useful) == rank(layout, beside | useful) == rank(layout, beside | pieces)
    idle = (n for n in pieces if rank(layout, beside | PieceSet.of([n])) == before)
    assert stripes.redundant(layout, pieces, beside) == PieceSet.of(idle)
    assert stripes.rebuild(layout, beside) == (before == layout.pieces)
    assert abs(stripes.worth_bytes(layout, beside) - before * layout.symbol_bytes) < 4096


@given(layouts, st.integers(0, 999))
def test_any_run_of_numbers_is_level_across_the_stripes(layout, seed):
    chance = random.Random(seed)
    start = chance.randrange(3 * layout.pieces)
    run = PieceSet.of(range(start, start + chance.randint(0, layout.pieces)))
    counts = [len(indices) for indices in stripes.by_stripe(layout, run)]
    assert max(counts) - min(counts) <= 1
    assert len(run) - len(stripes.useful(layout, run, NO_PIECES)) < layout.stripes
