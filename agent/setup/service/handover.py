"""Giving the state folder, and what root has put in it, to the service's user."""

import contextlib
import os
from pathlib import Path

from agent.config.settings import Config
from agent.host.ownership import Owner, give
from agent.host.state_folder import StateFolder
from agent.setup.service.config_trust import keep_for_root


def hand_over(folder: StateFolder, settings: Config, service: Owner) -> None:
    root = folder.path.resolve()
    # A third user's files are not given away: the service could have moved them out of the outbox.
    givers = {0, root.stat().st_uid} - {service.uid}
    inbox, outbox = (p and p.resolve() for p in (settings.inbox or folder.inbox, settings.outbox))
    spared = {root / folder.config.name} if keep_for_root(folder, service.gid) else set()
    for top, folders, files, fd in os.fwalk(root):
        here, uid = Path(top), os.fstat(fd).st_uid
        if uid != service.uid and uid not in givers:
            folders.clear()
            continue
        # It may be a bare mount point, which keeps files out for as long as it is root's.
        bare = uid == 0 and inbox and inbox.is_relative_to(here) and not folders and not files
        if here == outbox:  # those files are other people's
            folders[:] = files[:] = []
        for name in files if here == root or bare else (*files, "."):
            # The daemon may be running, and a drive may have no owners.
            with contextlib.suppress(FileNotFoundError, PermissionError):
                if here / name not in spared:
                    give(name, fd, service, givers)
    os.chown(root, *service)  # last, so that a run that is cut short can be repeated
