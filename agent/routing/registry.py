"""The policies by name."""

from collections.abc import Callable, Mapping

from agent.errors import PackmuleError
from agent.routing.base import Policy
from agent.routing.distributed import Distributed
from agent.routing.individual import Individual

POLICIES: Mapping[str, Callable[[], Policy]] = {
    Distributed.name: Distributed,
    Individual.name: Individual,
}
DEFAULT_POLICY = Distributed.name


def policy_name(text: str) -> str:
    name = text.strip().lower()
    if name not in POLICIES:
        raise PackmuleError(f"there is no policy {text!r}; choose from {', '.join(POLICIES)}")
    return name
