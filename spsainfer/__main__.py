import sys

from spsainfer._study.cli import main

if __name__ == "__main__":
    sys.exit(main())
