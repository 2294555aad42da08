"""Speed and memory against peers, in one run and on one objective: `python -m problems.benchmark`."""
