"""Run as `python -m lightning_vrld`."""

import sys

from lightning_vrld.cli import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
