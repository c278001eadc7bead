"""The machine: its files, devices, threads, ranks and signals."""
