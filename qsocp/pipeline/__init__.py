"""The way through a solve: lower, solve, polish and certify, and one loop of retries around them."""
