"""Making the payload folder and the index agree, whichever of them has fallen behind."""

import contextlib
from collections.abc import Callable, Container, Iterator

from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.storage import label
from agent.storage.item import Item
from agent.storage.payload import ITEM_FILE
from agent.storage.recovery import salvage


def strays(
    folder: StateFolder, named: Container[str], is_wanted: Callable[[Item], bool], rebuilt: bool
) -> Iterator[Item | None]:
    """Go through the files that the index does not name, and yield the items to take back in.

    The rest are deleted: a crash left them before the index named them, or after it forgot them.
    But None is yielded for one that is worth another look: it cannot be read, or it shows no label
    though the index was `rebuilt`. Those wait among the damaged files.
    """
    aside = [path for path in folder.damaged.glob("*") if ITEM_FILE.fullmatch(path.name)]
    for path in [*(p for p in sorted(folder.payload.iterdir()) if p.name not in named), *aside]:
        try:
            item = label.read(path) if ITEM_FILE.fullmatch(path.name) else None
            if item and item.id.hex() == path.name and is_wanted(item):
                if path.parent != folder.payload:
                    path.replace(folder.payload / path.name)
                    disk.sync_path(folder.payload)
                yield item
            elif item is None and rebuilt and ITEM_FILE.fullmatch(path.name):
                salvage.set_aside(folder, path)
                yield None
            else:
                with contextlib.suppress(OSError):
                    path.unlink()
        except OSError:
            if path.is_file():
                yield None
