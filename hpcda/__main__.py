"""`python -m hpcda` is the `hpcda` command."""

import sys

from hpcda.cli import main

sys.exit(main())
