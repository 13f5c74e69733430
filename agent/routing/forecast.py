"""The chance that an item sent under `adaptive` arrives by its deadline.

The delivery curves rank peers well, but they are too hopeful to show to a user, and they know
nothing of longer paths. So the forecast is a logistic regression on the same few quantities.
docs/adaptive.md says what it was fitted to, and how well it holds elsewhere.
"""

import math
from collections.abc import Sequence

from agent.model.outlook import Curve, Outlook
from agent.model.summary import DIRECT
from agent.routing.base import ItemView, NodeView, Reason

_INTERCEPT = 1.3
_PER_LOG_OPPORTUNITIES = 0.36
_PER_LOG_VOLUME = 0.63  # of one opportunity, over what the gateway lacks
_PER_STALENESS = -2.0
_AT_GATEWAY = 1.8
_DOUBT = 3  # relays that have sent no receipt do worse than their curves said
_GUESSWORK = 0.5  # with no path known, a lower chance rests only on a newcomer's luck


def chances(me: NodeView, item_views: Sequence[ItemView]) -> list[float | None]:
    """None where the node has learned of no way to a gateway."""
    results: list[float | None] = []
    curves = me.outlook.curves([item.remaining_s for item in item_views])
    for item, curve in zip(item_views, curves, strict=True):
        if item.terms.redundancy < 1:
            curve = me.outlook.direct(item.remaining_s)
        elif item.budget_bytes <= 0:
            used = {
                route: path for route, path in me.paths.items() if item.given.keys() >= {*route}
            }
            (curve,) = Outlook(used, me.at_gateway).curves([item.remaining_s])
        chance = max(_from_paths(me, item, curve), _from_handovers(me, item))
        if not me.at_gateway:
            chance = min(chance, (me.contacts + 1) / (me.contacts + 2))  # as sure as so few allow
        results.append(chance if me.paths or chance >= _GUESSWORK else None)
    return results


def _from_paths(me: NodeView, item: ItemView, curve: Curve) -> float:
    if not curve.volume_bytes:
        return 0.0
    age_s = me.news_age_s
    volume_bytes = curve.volume_bytes / curve.opportunities
    if curve.certain:  # then the link's speed is what limits it
        (uplink,) = me.paths[DIRECT]
        volume_bytes = min(volume_bytes, uplink.throughput_bytes_per_s * item.remaining_s)
    volume = volume_bytes / max(item.lacking_bytes, 1)
    score = (
        _INTERCEPT
        + _PER_LOG_OPPORTUNITIES * math.log(curve.opportunities)
        + _PER_LOG_VOLUME * math.log(volume)
        + _PER_STALENESS * (1.0 if age_s is None else age_s / (age_s + item.remaining_s))
        + _AT_GATEWAY * curve.certain
    )
    return 1 / (1 + math.exp(-score))


def _from_handovers(me: NodeView, item: ItemView) -> float:
    """That the likeliest relays which together hold the item all deliver."""
    shares = []
    for _, size_bytes, then_s, why in item.handovers:
        if why.reason in (Reason.GAIN, Reason.THROUGH) and then_s > 0:
            # News of the gateway came without a receipt, so the time before it is spent.
            open_s = item.remaining_s + (math.inf if me.news_age_s is None else me.news_age_s)
            shares.append((min(why.chance, 0.95) * min(open_s / then_s, 1), size_bytes))
    chance, short_bytes = 1.0, item.size_bytes
    for likely, size_bytes in sorted(shares, reverse=True):
        chance, short_bytes = chance * likely, short_bytes - size_bytes
        if short_bytes <= 0:
            return chance**_DOUBT
    return 0.0
