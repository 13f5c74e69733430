import contextlib
import random
import sqlite3

import pytest

from agent.storage.recovery import pages
from tests.engine.test_damaged_index import PAGE, overwrite


@pytest.mark.parametrize("seed", range(8))
def test_the_page_reader_finds_just_what_sqlite_does_and_survives_any_damage(tmp_path, seed):
    chance, path = random.Random(seed), tmp_path / "db"

    def value():
        size = chance.choice([0, 1, 50, 4000, 4070, 9000, 30_000])
        number = chance.randrange(-(2 ** chance.randrange(63)), 2 ** chance.randrange(63))
        return chance.choice([None, number, chance.random(), "é" * size, chance.randbytes(size)])

    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA secure_delete = OFF; CREATE TABLE t (a, b)"
        )
        for turn in range(300):
            db.execute("REPLACE INTO t (rowid, a, b) VALUES (?, ?, ?)", (turn, value(), value()))
            db.execute("DELETE FROM t WHERE rowid = ?", (chance.randrange(600),))
            db.commit()
        expected = [(rowid, row) for rowid, *row in db.execute("SELECT rowid, * FROM t")]
        assert sorted(pages.rows(path), key=lambda row: row[0]) == expected  # with the log
    for _ in range(200):
        overwrite(
            path, chance.randrange(path.stat().st_size // PAGE) * PAGE + 3, chance.randbytes(9)
        )
    assert len(list(pages.rows(path))) > 0
