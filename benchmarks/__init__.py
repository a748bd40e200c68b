"""Speed and memory against the strongest plain forms. Run `python -m benchmarks --help`."""
