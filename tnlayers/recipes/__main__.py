"""`python -m tnlayers.recipes fit --config NAME`"""

import sys

from tnlayers._extras import require

if __name__ == "__main__":
    try:
        require("pytorch_lightning")
    except ImportError as error:
        sys.exit(f"recipes: error: {error}")
    from tnlayers.recipes.cli import main

    sys.exit(main())
