"""The policies by name."""

from collections.abc import Collection, Mapping

from agent.base.errors import PackmuleError
from agent.routing.adaptive import Adaptive
from agent.routing.base import Ordering, Policy
from agent.routing.distributed import Distributed
from agent.routing.epidemic import Epidemic
from agent.routing.heuristic import Heuristic
from agent.routing.individual import Individual
from agent.routing.maxrate import MaxRate
from agent.routing.prophet import Prophet
from agent.routing.spray_and_wait import SprayAndWait
from agent.routing.spread import Spread

_OF_THE_PAPER = Individual, Distributed, Heuristic, Spread, MaxRate
_ALL: tuple[type[Policy], ...] = Adaptive, *_OF_THE_PAPER, SprayAndWait, Prophet, Epidemic
POLICIES: Mapping[str, type[Policy]] = {policy.name: policy for policy in _ALL}
DEFAULT_POLICY = Adaptive.name
# These are the orders that try to deliver the most on time, so policies are compared under them.
TIMELY_ORDERS = Ordering.DEADLINE, Ordering.SIZE
ORDERS = *TIMELY_ORDERS, Ordering.NEWEST


def policy_name(text: str, known: Collection[str] = POLICIES) -> str:
    name = text.strip().lower().replace("_", "-")
    if name not in known:
        raise PackmuleError(f"there is no policy {text!r}; choose from {', '.join(known)}")
    return name


def order_name(text: str) -> str:
    if (order := text.strip().lower()) not in ORDERS:
        raise PackmuleError(f"there is no order {text!r}; choose from {', '.join(ORDERS)}")
    return order


def make_policy(name: str, order: str | None = None) -> Policy:
    """Build the named policy. Without an `order`, it serves items in its own usual order."""
    policy = POLICIES[name]()
    policy.order = order or policy.order
    return policy
