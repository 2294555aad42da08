"""Run a package of R, timed by R's own CPU clock so that starting R and passing it the data cost nothing."""

import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

_SCRIPT = """
a <- commandArgs(TRUE); n <- as.integer(a[2]); p <- as.integer(a[3])
data <- matrix(readBin(a[1], "double", n * (p + 1)), n); x <- data[, -1]; y <- data[, 1]
suppressMessages(library({package})); set.seed(0)
fit <- function(x, y) {call}
first <- seq_len(min(n, 200))  # R loads code on its first use, and imports are not timed
invisible(try(fit(if (p > 1) x[first, seq_len(min(p, 20))] else x[first], y[first]), silent = TRUE))
clock <- system.time(numbers <- fit(x, y))
cat(sprintf("%.17g", c(clock[["user.self"]] + clock[["sys.self"]], numbers)))
"""
_TICK = 1e-3  # of R's clock


def timed(package: str, call: str, x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The CPU seconds that an R expression in x and y takes, and the numbers that it gives."""
    with TemporaryDirectory() as folder:
        data, script, columns = Path(folder, "data"), Path(folder, "fit.R"), np.vstack([y, x.T])
        columns.tofile(data)
        script.write_text(_SCRIPT.format(package=package, call=call))
        command = ["Rscript", script, data, y.size, len(columns) - 1]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    seconds, *numbers = map(float, done.stdout.split())
    return max(seconds, _TICK), np.array(numbers)


@cache
def version(package: str) -> str | None:
    """The package's version and the BLAS that R runs it on, or None without it."""
    if shutil.which("Rscript") is None:
        return None
    code = f'cat(format(packageVersion("{package}")), "on", basename(extSoftVersion()[["BLAS"]]))'
    return subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout or None


def absence(package: str) -> str | None:
    return None if version(package) else f"R's {package} is not installed (Debian: r-cran-{package})"
