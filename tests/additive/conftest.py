import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def table():
    """y has a sine of x, a line in z, a step for group b, 30 subjects, and noise that grows with x."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": rng.uniform(0, 6, 300), "z": rng.normal(size=300), "subject": np.arange(300) // 10}
    )
    rows["group"] = rng.choice(list("abc"), 300)
    noise = 0.4 * rng.normal(size=30)[rows["subject"]] + (0.1 + 0.05 * rows["x"]) * rng.normal(size=300)
    return rows.assign(y=np.sin(rows["x"]) + 0.5 * rows["z"] + (rows["group"] == "b") + noise)
