"""Run the command as python -m xr_wenkf."""

import sys

from xr_wenkf.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
