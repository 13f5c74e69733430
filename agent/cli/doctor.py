"""`doctor`."""

from agent.cli import options, output
from agent.errors import PackmuleError
from agent.storage.folder import StateFolder


def doctor(state: options.State = None, json: options.Json = False) -> None:
    """Check this node and its host, and say how to cure what is wrong.

    Example: packmule doctor
    """
    from agent.setup.doctor import diagnose
    from agent.setup.findings import FAILURE

    found = diagnose(StateFolder.find(state))
    failed = list(dict.fromkeys(check for check, each in found if each.level == FAILURE))
    if json:
        checks = [{"check": check, **each._asdict()} for check, each in found]
        output.print_json({"ok": not failed, "checks": checks})
    else:
        rows = []
        for check, each in found:
            rows.append((check, each.level, each.finding))
            if each.cure:
                rows.append(("", "", f"Cure: {each.cure}"))
        output.print_table(("CHECK", "STATE", "FINDING"), rows)
    if failed:
        raise PackmuleError(f"these checks failed: {', '.join(failed)}")
