"""The command line: `python tests/support/random_models 0 20000 --workers 2`, or one seed to see its model."""

import os
import sys
from pathlib import Path

# The workers share the cores, and BLAS threads that wait for each other are very slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Python has put this folder on the path, but the package is found from the one above.
sys.path[0] = str(Path(__file__).parents[1])

if __name__ == "__main__":
    from random_models.command import main

    sys.exit(main())
