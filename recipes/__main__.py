"""The same as `python -m tnlayers.recipes`."""

import sys

from tnlayers.recipes.cli import main

if __name__ == "__main__":
    sys.exit(main())
