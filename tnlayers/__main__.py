import sys

from tnlayers.cli import main

if __name__ == "__main__":
    sys.exit(main())
