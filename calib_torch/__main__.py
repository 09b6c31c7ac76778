"""`python -m calib_torch` is the command `calib-torch`."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
