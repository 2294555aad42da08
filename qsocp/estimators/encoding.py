"""The name under which estimators that the first release pickled look for their `Encoding`."""

from qsocp.data.encoding import Encoding

__all__ = ["Encoding"]
