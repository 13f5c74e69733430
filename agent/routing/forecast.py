"""The chance that an item sent under `adaptive` arrives by its deadline.

The delivery curves rank peers well, but are not the chance that some copy arrives. So the forecast
is a logistic regression on the same few quantities, which `make tune` fits.

They are ln(time left ÷ distance), ln(volume ÷ the bytes lacking and queued ahead), the staleness of
news from a gateway, and whether the node is at one. Away from one, the chance never exceeds (n + 1)
÷ (n + 2) after n contacts.
"""

import math

from agent.model.hop import median_bytes
from agent.model.summary import DIRECT
from agent.routing.base import ItemView, NodeView
from agent.routing.tuning import ForecastWeights

_WEIGHTS = ForecastWeights()


def chance(me: NodeView, item: ItemView, ahead_bytes: int) -> float | None:
    """The chance of arrival by the deadline; None if the node knows no way to a gateway."""
    if item.terms.most_copies < 1 and me.reach and DIRECT not in me.paths:
        return 0.0
    if (found := features(me, item, ahead_bytes)) is None:
        return None
    score = sum(weight * value for weight, value in zip(_WEIGHTS, found, strict=True))
    likely = 1 / (1 + math.exp(-max(score, -50)))
    # A node with few contacts cannot be very sure, so their number caps the forecast.
    return likely if me.at_gateway else min(likely, (me.contacts + 1) / (me.contacts + 2))


def features(me: NodeView, item: ItemView, ahead_bytes: int) -> tuple[float, ...] | None:
    """The regression's inputs, in the order of ForecastWeights; None if no way is known."""
    (uplink,) = me.paths.get(DIRECT, (None,))
    if me.reach and item.terms.most_copies >= 1:
        delay_s, volume_bytes = me.distance_s, me.reach.volume_bytes
    elif uplink:
        delay_s, volume_bytes = 1 / uplink.rate_per_s, median_bytes(uplink)
    else:
        return None
    if uplink and me.at_gateway:  # then the link's speed is what limits it
        volume_bytes = min(volume_bytes, uplink.throughput_bytes_per_s * item.remaining_s)
    trips, age_s = item.remaining_s / max(delay_s, 1), me.news_age_s
    return (
        1.0,
        math.log(trips),
        math.log(max(volume_bytes, 1) / max(item.lacking_bytes + ahead_bytes, 1)),
        1.0 if age_s is None else age_s / (age_s + item.remaining_s),
        me.at_gateway,
    )
