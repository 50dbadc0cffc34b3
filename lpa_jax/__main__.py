"""`python -m lpa_jax` is the `lpa` command."""

import sys

from lpa_jax.cli import main

sys.exit(main())
