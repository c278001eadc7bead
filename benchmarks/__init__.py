"""Speed, memory and quality, measured beside rivals in one run. See docs/benchmarks.md."""
