"""Speed, memory and quality, measured beside baselines in one run. See docs/benchmarks.md."""
