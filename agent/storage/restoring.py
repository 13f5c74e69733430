"""Making the payload folder and the index agree, whichever of them has fallen behind."""

import contextlib
import logging
import re
from collections.abc import Callable, Container, Iterator

from agent.errors import reason
from agent.storage import label, salvage
from agent.storage.folder import StateFolder
from agent.storage.item import Item

log = logging.getLogger(__name__)


def strays(
    folder: StateFolder, named: Container[str], is_wanted: Callable[[Item], bool], rebuilt: bool
) -> Iterator[Item | None]:
    """Go through the files that the index does not name, and yield the items to take back in.

    The rest are deleted: a crash left them before the index named them, or after it forgot them.
    If the index was `rebuilt`, a file with no label may be more than that. It is set aside, and
    None is yielded for it.
    """
    for path in sorted(folder.payload.iterdir()):
        if path.name in named or not path.is_file():
            continue
        try:
            item = label.read(path) if re.fullmatch("[0-9a-f]{32}", path.name) else None
        except OSError as error:
            log.error("cannot read %s: %s; it is left for the next start", path, reason(error))
            continue
        if item and item.id.hex() == path.name and is_wanted(item):
            yield item
        elif rebuilt and item is None and not path.suffix:
            salvage.set_aside(folder, path)
            yield None
        else:
            with contextlib.suppress(OSError):
                path.unlink()
