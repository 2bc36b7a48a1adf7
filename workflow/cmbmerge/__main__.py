"""`python -m cmbmerge`, the same as the `cmbmerge` command."""

import sys

from cmbmerge.cli import main

sys.exit(main())
