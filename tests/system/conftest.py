import shutil

import pytest

from agent.errors import PackmuleError
from tests.rig import Rig, require


@pytest.fixture
def rig():
    try:
        with Rig() as probe:
            probe.host()
        if missing := [tool for tool in ("strace", "faketime") if not shutil.which(tool)]:
            raise PackmuleError(f"these tests need {' and '.join(missing)}")
    except PackmuleError as error:
        require(False, str(error))
    with Rig() as made:
        yield made
