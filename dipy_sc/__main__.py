"""`python -m dipy_sc` is `dipy-sc`."""

import sys

from dipy_sc.cli import main

if __name__ == "__main__":
    sys.exit(main())
