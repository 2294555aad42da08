"""A result as text at a prompt, and as a table in a notebook."""

from collections.abc import Mapping
from html import escape

import pandas as pd


class Summary:
    """Facts, and then tables under their titles."""

    def __init__(self, title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]):
        self._title, self._facts, self._titled = title, dict(facts), dict(tables)

    @property
    def tables(self) -> list[pd.DataFrame]:
        return list(self._titled.values())

    def __repr__(self) -> str:
        head = [self._title, *(f"  {name:<9} {fact}" for name, fact in self._facts.items())]
        parts = [f"{title}\n{table.to_string(float_format=_number)}" for title, table in self._titled.items()]
        return "\n\n".join(["\n".join(head), *parts])

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        facts = "".join(f"<br>{escape(name)}: {escape(fact)}" for name, fact in self._facts.items())
        parts = [f"<p><b>{escape(self._title)}</b>{facts}</p>"]
        for title, table in self._titled.items():
            parts.append(f"<p>{escape(title)}</p>{table.to_html(float_format=_number, border=0)}")
        # The classes keep a notebook from reading a pair of dollar signs in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _number(value: float) -> str:
    return f"{value:.4g}"
