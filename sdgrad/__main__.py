"""`python -m sdgrad`."""

import sys

from sdgrad._cli import main

if __name__ == "__main__":
    sys.exit(main())
