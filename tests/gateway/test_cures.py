import ast
import re
from pathlib import Path

from agent.base.problems import Problem
from infra_gateway.cures import GO_THERE, for_operator

SOURCE = Path(__file__).parents[2] / "agent"


def worded_problems():
    """Those whose words stand whole in the source."""
    for path in SOURCE.rglob("*.py"):
        for call in (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call)):
            if getattr(call.func, "id", "") == "Problem" and len(call.args) == 3:
                words = [getattr(argument, "value", None) for argument in call.args]
                if isinstance(words[0], str) and isinstance(words[2], str):
                    yield Problem(words[0], words[1] if isinstance(words[1], str) else "", words[2])


def test_each_cure_is_a_command_for_the_gateway_or_says_that_someone_must_go_there():
    cures = [for_operator(problem, "cam").cure for problem in worded_problems()]
    of_gateway = r"`packmule (configure|fleet|invite) cam\b"
    assert len(cures) > 25
    assert [
        cure for cure in cures if GO_THERE not in cure and not re.search(of_gateway, cure)
    ] == []


def test_a_setting_that_can_be_changed_from_afar_gets_its_command():
    problem = Problem("outbox", "it is too large", "lower `min_free`")
    assert for_operator(problem, "cam").cure.endswith("`packmule configure cam min_free=VALUE`")
    problem = problem._replace(cure="correct `outbox`")
    assert for_operator(problem, "cam").cure == "someone must go there: correct `outbox`"
