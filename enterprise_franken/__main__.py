"""`python -m enterprise_franken` is the `franken` command."""

import sys

from enterprise_franken.cli import main

if __name__ == "__main__":
    sys.exit(main())
