"""`python -m pajax` is the `pajax` command."""

import sys

from pajax.cli import main

sys.exit(main())
