"""`python -m mptbridge`, which is how MATLAB calls the command line."""

import sys

from mptbridge.cli import main

sys.exit(main())
