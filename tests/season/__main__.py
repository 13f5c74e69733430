"""`make season`."""

import sys

from tests.season.launch import require_kernel

require_kernel("tests.season")

from tests.season.command import main  # noqa: E402

sys.exit(main())
