"""The compiler from the standard form to the paper's explicit second-order cone program."""
