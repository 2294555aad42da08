"""The cones of the interior point method. Each holds the slacks and duals of its rows, z = A x + b."""
