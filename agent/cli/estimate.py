"""The `estimate` command, which computes the delivery probability of one path."""

import importlib
from typing import TYPE_CHECKING, Annotated

import typer

from agent.base import units
from agent.base.errors import PackmuleError
from agent.cli import options, output
from agent.cli.options import option

if TYPE_CHECKING:
    from agent.model.hop import Hop

_MODELS = ("exact", "paper")
_MAX_HOPS = 32
_MAX_SIZE_OVER_BETA = 1e15


def estimate(
    hop: Annotated[
        list[str],
        typer.Option(
            metavar="RATE:ALPHA:BETA",
            help="Contacts per second (or 3/h), then the Pareto shape and minimum of the volume "
            "per contact. A fourth field gives a link rate. Repeat for each hop, in order.",
        ),
    ],
    size: Annotated[str, option("BYTES", "Such as 20MB.")],
    deadline: Annotated[str, option("TIME", "Such as 6h.")],
    model: Annotated[str, option("NAME", "exact or paper.")] = "exact",
    json: options.Json = False,
) -> None:
    """The probability that a size crosses a path of intermittent links by a deadline.

    Example: packmule estimate --hop 2/h:2:5MB --hop 1/h:3:8MB --size 20MB --deadline 6h
    """
    model = model.strip().lower()
    if model not in _MODELS:
        raise PackmuleError(f"there is no model {model!r}; choose from {', '.join(_MODELS)}")
    if len(hop) > _MAX_HOPS:
        raise PackmuleError(f"a path can have {_MAX_HOPS} hops at most")
    path = tuple(map(_parse_hop, hop))
    size_bytes = units.parse_size(size)
    # A bare number draws no warning here, because the paper's examples have no units.
    deadline_s = options.parsed("--deadline", deadline, units.parse_duration) or 0.0
    if any(size_bytes / each.beta_bytes > _MAX_SIZE_OVER_BETA for each in path):
        raise PackmuleError("the size is over 1e15 times a hop's BETA: check their units")

    estimator = importlib.import_module(f"agent.model.{model}")  # only `paper` needs scipy
    probability = estimator.delivery_probability(path, size_bytes, deadline_s)
    available = estimator.available_probability(path, deadline_s)
    if json:
        output.print_json({"probability": probability, "available": available, "model": model})
    else:
        output.say(f"Delivery probability:   {probability:.4f}")
        output.say(f"Available probability:  {available:.4f}  (one contact on each hop, in order)")


def _parse_hop(text: str) -> "Hop":
    from agent.base import schema
    from agent.base.values import number
    from agent.model.hop import INSTANT, Hop

    fields = text.split(":")
    try:
        if len(fields) not in (3, 4):
            raise PackmuleError("write it as RATE:ALPHA:BETA, like 0.02:3.5:2.5 or 3/h:2:5MB")
        values = (
            units.parse_frequency(fields[0]),
            number(0.1, 1000)(fields[1]),
            units.parse_size(fields[2]),
            units.parse_rate(fields[3]) / 8 if fields[3:] else INSTANT,
        )
        if not values[0] or not values[2]:
            raise PackmuleError("RATE and BETA must be above 0")
        return schema.convert(Hop, values)
    except (PackmuleError, schema.FormatError) as error:
        raise PackmuleError(f"--hop {text[:80]}: {error}") from error
