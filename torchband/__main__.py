"""`python -m torchband`."""

import sys

from torchband._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
