"""Run as `python -m lightning_vrld`."""

import sys

from lightning_vrld.cli import main
from lightning_vrld.system.process import keep_freed_memory

if __name__ == "__main__":
    keep_freed_memory()
    sys.exit(main(sys.argv[1:]))
