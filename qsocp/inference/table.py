"""A result as text at a prompt, and as a table in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

_WIDTH = 100


class Summary:
    """Facts, and then tables under their titles, and then notes."""

    def __init__(
        self, title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]
    ):
        self._title, self._facts, self._titled = title, dict(facts), dict(tables)
        self._notes = [f"{note[0].upper()}{note[1:]}." for note in notes]

    @property
    def tables(self) -> list[pd.DataFrame]:
        return list(self._titled.values())

    def __repr__(self) -> str:
        head = [self._title, *(f"  {name:<9} {fact}" for name, fact in self._facts.items())]
        parts = [
            f"{title}\n{table.to_string(float_format=_number, na_rep='')}"
            for title, table in self._titled.items()
        ]
        parts += [textwrap.fill(note, _WIDTH) for note in self._notes]
        return "\n\n".join(["\n".join(head), *parts])

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        facts = "".join(f"<br>{escape(name)}: {escape(fact)}" for name, fact in self._facts.items())
        parts = [f"<p><b>{escape(self._title)}</b>{facts}</p>"]
        for title, table in self._titled.items():
            parts.append(f"<p>{escape(title)}</p>{table.to_html(float_format=_number, na_rep='', border=0)}")
        parts += [f"<p>{escape(note)}</p>" for note in self._notes]
        # The classes keep a notebook from reading a pair of dollar signs in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
