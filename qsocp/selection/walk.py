"""The classes that a `Tuning` pickled by the first release names. `Tuning` takes its problems out of them."""


class _Stored:
    """Whatever attributes the pickle gives it."""


Grid = Search = Walk = Walker = _Stored
