"""From a solver's last point to one that can be certified: exact zeros, and stationary duals."""
