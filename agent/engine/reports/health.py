"""What a node tells the collector of itself."""

from agent import __version__
from agent.base.problems import Problem
from agent.config import keys
from agent.engine.node import Node
from agent.engine.reports import problems
from agent.protocol.bulletins import Health

_MOST_PROBLEMS = 8
_MOST_CHARACTERS = 300


def compose(node: Node) -> Health:
    now, holdings = node.clock.now(), node.holdings
    queued = [item for item in holdings.items.values() if item.at_source and not item.ended]
    oldest = min(queued, key=lambda item: item.sent_at, default=None)
    found = problems.current(node)
    if holdings.room_bytes(for_others=False) <= 0:
        limit = "quota" if holdings.disk_left_bytes() > 0 else "min_free"
        cause = f"`{limit}` leaves no room, so it takes in no file but from its outbox"
        found.insert(
            0, Problem("room", cause, "change that setting, or have a relay or a stick come")
        )
    return Health(
        __version__,
        node.clock.uptime_s(),
        node.store.disk_free_bytes(),
        holdings.carried_bytes,
        sum(item.files for item in queued),
        sum(item.size_bytes for item in queued),
        sum(item.files for item in queued if item.deadline <= now),
        _short(node.store.files_in(oldest)[0].name) if oldest else "",
        round(max(now - oldest.sent_at, 0.0), 1) if oldest else None,
        keys.shown(node.config),
        max(node.board.serial(node.board.own_settings), 0),
        {key: _short(why) for key, why in node.refused_settings.items()},
        tuple(Problem(*map(_short, problem)) for problem in found[:_MOST_PROBLEMS]),
    )


def _short(text: str) -> str:
    """A cause mostly begins with a file's name and ends with the reason, so both ends are kept."""
    text, half = text.encode(errors="replace").decode(), _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]}…{text[-half:]}"
