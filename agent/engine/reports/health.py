"""What a node tells the collector of itself."""

import dataclasses
import heapq
from collections.abc import Iterable
from typing import Any

from agent import __version__
from agent.base import schema
from agent.base.problems import Problem, different, in_fair_order
from agent.config import keys
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.protocol.bulletins import MAX_CONTENT_BYTES, Health, LateItem

_USUAL_PROBLEMS = 8  # a report has more only if they all differ
_MOST_PROBLEMS = 31  # with the count of the rest, this is all that a collector reads
_TEXT_BYTES = 300, 160, 80  # the lengths of a text to try, in turn
_SEALING_BYTES = 128
_NAMED_LATE, _PREFIX_BYTES = 32, 6


def compose(
    local: LocalItems,
    settings_serial: int,
    recalled: Iterable[Problem] = (),
    visit_s: float = 0.0,
    earliest_date_s: float | None = None,
) -> Health:
    """`recalled` are the problems from before the node started, which may not be over."""
    now = local.now()
    queued = [item for item in local.items.values() if item.at_source and not item.ended]
    oldest = min(queued, key=lambda item: item.sent_at, default=None)
    late = [item for item in queued if item.deadline <= now]
    named = heapq.nsmallest(_NAMED_LATE, late, key=lambda item: item.deadline)
    found = [*problems.everything(local), *recalled]
    card = local.index.card
    limit = "quota" if local.room.disk_left_bytes() > 0 else "min_free"
    # A card on which files are discarded is always about full, and its outbox says if that fails.
    is_usual = limit == "min_free" and local.config.outbox_expendable and local.room.headroom_bytes
    if local.room.left_bytes() <= 0 and not (card.refusal or is_usual):
        cause = f"`{limit}` leaves no room, so it takes in no file but from its outbox"
        cure = "change that setting, or have a relay or a stick come"
        found.insert(0, Problem("room", cause, cure))
    health = Health(
        __version__,
        local.clock.uptime_s(),
        card.free_bytes() if card.refusal else local.store.payloads.free_bytes(),
        local.room.carried_bytes,
        sum(item.files for item in queued),
        sum(item.file.size_bytes for item in queued),
        sum(item.files for item in late),
        _short(local.store.catalog.files_in(oldest)[0].file.name) if oldest else "",
        round(max(now - oldest.sent_at, 0.0), 1) if oldest else None,
        keys.shown(local.config),
        max(settings_serial, 0),
        local.settings.refused,
        awake_s=local.clock.awake_s(),
        visit_s=visit_s,
        date_s=local.clock.date_s(),
        earliest_date_s=earliest_date_s,
        room_bytes=local.recording.room_bytes,
        recorded_bytes=local.recording.recorded_bytes,
        quiet_s=local.recording.quiet_s(),
        no_file_yet=local.recording.no_file_yet(),
        discarded=local.recording.discards.spans,
        vitals=local.vitals.by_name,
        some_late=tuple(LateItem(item.id[:_PREFIX_BYTES], item.files) for item in named),
    )
    return _fitted(health, found, MAX_CONTENT_BYTES - _SEALING_BYTES)


def _fitted(health: Health, found: list[Problem], most_bytes: int) -> Health:
    """Give the report as many problems as fit, and a count of the rest.

    Texts are shortened before a problem is left out that is unlike all the others.
    """
    unlike = different(found)
    ordered = list(dict.fromkeys([*unlike, *in_fair_order(found)]))
    for text_bytes in _TEXT_BYTES:
        refused = {key: _short(why, text_bytes) for key, why in health.refused.items()}
        short = [
            Problem(kind, _short(cause, text_bytes), _short(cure, text_bytes))
            for kind, cause, cure in ordered[:_MOST_PROBLEMS]
        ]
        least = 0 if text_bytes == _TEXT_BYTES[-1] else min(len(unlike), len(short))
        for count in range(min(max(len(unlike), _USUAL_PROBLEMS), len(short)), least - 1, -1):
            told = (*short[:count], *_rest(len(ordered) - count))
            fitted = dataclasses.replace(health, refused=refused, problems=told)
            if len(schema.pack(fitted)) <= most_bytes:
                return fitted
    # Even with no problem it is too long, so its longest table loses its last row.
    tables = {name: getattr(health, name) for name in ("refused", "vitals", "settings")}
    name = max(tables, key=lambda name: len(schema.pack(tables[name])))
    fewer: dict[str, Any] = {name: dict([*tables[name].items()][:-1])}
    return _fitted(dataclasses.replace(health, **fewer), found, most_bytes)


def _rest(count: int) -> list[Problem]:
    cause = f"{count} more did not fit in its report"
    return [Problem("more", cause, "they are shown as others are mended")] if count else []


def _short(text: str, most_bytes: int = _TEXT_BYTES[0]) -> str:
    """Shorten a long text by leaving out its middle.

    A cause mostly begins with a file's name and ends with the reason, so both ends are kept.
    """
    data, half = text.encode(errors="replace"), most_bytes // 2
    if len(data) > most_bytes:
        data = data[:half] + "…".encode() + data[-half:]
    return data.decode(errors="ignore")
