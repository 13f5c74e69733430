"""What a node tells the collector of itself."""

from agent import __version__
from agent.base.problems import Problem
from agent.config import keys
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.protocol.bulletins import Health

_MOST_PROBLEMS = 8
_MOST_CHARACTERS = 300


def compose(local: LocalItems, settings_serial: int) -> Health:
    now = local.now()
    queued = [item for item in local.items.values() if item.at_source and not item.ended]
    oldest = min(queued, key=lambda item: item.sent_at, default=None)
    found = problems.current(local)
    if local.room.left_bytes() <= 0:
        limit = "quota" if local.room.disk_left_bytes() > 0 else "min_free"
        cause = f"`{limit}` leaves no room, so it takes in no file but from its outbox"
        cure = "change that setting, or have a relay or a stick come"
        found.insert(0, Problem("room", cause, cure))
    return Health(
        __version__,
        local.clock.uptime_s(),
        local.store.payloads.free_bytes(),
        local.room.carried_bytes,
        sum(item.files for item in queued),
        sum(item.file.size_bytes for item in queued),
        sum(item.files for item in queued if item.deadline <= now),
        _short(local.store.catalog.files_in(oldest)[0].file.name) if oldest else "",
        round(max(now - oldest.sent_at, 0.0), 1) if oldest else None,
        keys.shown(local.config),
        max(settings_serial, 0),
        {key: _short(why) for key, why in local.settings.refused.items()},
        tuple(Problem(*map(_short, problem)) for problem in found[:_MOST_PROBLEMS]),
    )


def _short(text: str) -> str:
    """Shorten a long text by leaving out its middle.

    A cause mostly begins with a file's name and ends with the reason, so both ends are kept.
    """
    text, half = text.encode(errors="replace").decode(), _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]}…{text[-half:]}"
