"""The life of an item on a node, apart from contacts: sent, cancelled, retried or out of time."""

import dataclasses
import itertools
import logging

from agent.engine.holdings import Holdings
from agent.model.neighbourhood import Neighbourhood
from agent.routing.terms import Terms
from agent.security import signatures
from agent.storage.item import Item
from agent.units import format_duration, format_size

KEEP_ENDED_S = 86400.0  # so that `retry` can undo a cancellation or an expiry
KEEP_PARTIAL_S = 30 * 86400.0  # at a gateway, past the deadline and idle: the source may still come
_LEAST_PATIENCE_S = 30.0
_RENEWED_AT_ONCE = 32

log = logging.getLogger(__name__)


def accept(holdings: Holdings, item: Item) -> None:
    del holdings.uploading[item.id]
    item.deadline = holdings.now() + item.manifest.lifetime_s
    holdings.store.add(item)
    holdings.news.ready.add(item.id)
    due = format_duration(item.manifest.lifetime_s)
    log.info("%s: queued %s, due in %s", item.label, format_size(item.size_bytes), due)


def renew(holdings: Holdings, item: Item, terms: Terms, deadline: float) -> None:
    """Sign the next attempt at one of this node's items."""
    attempt = max(item.attempt, holdings.store.notices.rank(item.id)) + 1
    manifest = dataclasses.replace(item.manifest, attempt=attempt, **terms._asdict())
    if item.ended:
        item.problem = ""
    item.renew(signatures.sign(holdings.identity, manifest), deadline)
    holdings.store.save(item)
    holdings.store.relabel(item)
    holdings.news.ready.add(item.id)
    holdings.news.renewed.add(item.id)
    due = format_duration(deadline - holdings.now())
    log.info("%s: queued again, due in %s", item.label, due)


def outbid_cancellation(holdings: Holdings, item: Item) -> None:
    """A cancellation that the source has forgotten may have been undone since. So it goes on."""
    if not item.ended and holdings.store.notices.rank(item.id) >= item.attempt:
        renew(holdings, item, item.terms, item.deadline)


def renew_overdue(holdings: Holdings, around: Neighbourhood) -> None:
    """Begin afresh where a gateway is said to have pieces, and yet no receipt comes.

    That gateway may be an edge that is lost, or it may have had to drop them. At a gateway there
    is no need: a source sends whatever that one asks for.
    """
    if not around.at_gateway:
        overdue = (
            i
            for i in holdings.items.values()
            if i.at_source and _is_overdue(holdings, i, around.news_at)
        )
        for item in list(itertools.islice(overdue, _RENEWED_AT_ONCE)):
            log.info("%s: its receipt is overdue", item.label)
            renew(holdings, item, item.terms, item.deadline)


def _is_overdue(holdings: Holdings, item: Item, news_at: float) -> bool:
    """Once later word has come from a gateway, or half of the time that was left has gone.

    For the first, it also waits as long as the item took to get this far. That doubles the wait
    each time round, so a collector that is away for long causes few attempts.
    """
    now = holdings.now()
    if not item.arrived or item.ended or item.deadline <= now:
        return False
    patience_s = (item.deadline - item.active_at) / 2
    if news_at > item.active_at:
        age_s = item.active_at - (item.deadline - item.manifest.lifetime_s)
        patience_s = min(max(age_s, _LEAST_PATIENCE_S), patience_s)
    if now - item.active_at <= patience_s:
        return False
    return not (
        item.lacking_bytes and (item.budget > 0 if holdings.policy.codes else item.not_passed_on)
    )


def expire(holdings: Holdings) -> None:
    now = holdings.now()
    for item in [i for i in holdings.items.values() if i.is_hollow and i.id not in holdings.offers]:
        holdings.remove(item)  # a crash came before the offer closed
    for item in [i for i in holdings.items.values() if i.deadline <= now or i.ended]:
        if not item.at_source:
            if holdings.is_gateway and _abandoned(holdings, item, now):
                holdings.discard(item, "deadline passed")
            else:
                holdings.pass_deadline(item)
        elif item.ended:
            if item.ended_at + KEEP_ENDED_S <= now:
                purge(holdings, item)
        elif item.drop_late:
            end(holdings, item, "expired")


def _abandoned(holdings: Holdings, item: Item, now: float) -> bool:
    """An edge keeps pieces until the collector has either taken them or declined them for good."""
    idle_s = now - max(item.deadline, item.active_at)
    owed = item.held and not item.declined if holdings.is_edge else item.is_whole
    return idle_s >= KEEP_PARTIAL_S and not owed


def end(holdings: Holdings, item: Item, state: str) -> None:
    item.ended, item.ended_at = state, holdings.now()
    holdings.store.save(item)
    holdings.store.relabel(item)
    log.info("%s: %s", item.label, state)


def purge(holdings: Holdings, item: Item) -> None:
    holdings.record_end(item.id, None)
    holdings.discard(item, item.ended)
