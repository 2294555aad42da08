"""A formula's text, read into its response, its linear terms and its calls such as `s(age, k=30)`."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from qsocp.additive.quantities import ALIAS, Quantity, UnsafeFormula, columns_in, first_unsafe, unknown_column

CALLS = ("s", "te", "ti", "re", "curve")
_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<patsy>{_TEXT})\s*\)|(?P<text>{_TEXT})"
    r"|(?<![\w.)\]])(?P<name>\.?[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?"
    r"|(?<![\w.)\]])(?P<rest>\.)(?![\w.])"
)
_REST = "_rest_"


@dataclass(frozen=True)
class Call:
    """A term that has a penalty. One of the user's own has no arguments."""

    label: str
    function: str
    arguments: Sequence[ast.expr] = ()
    options: Sequence[ast.keyword] = ()


class Formula:
    """The parts of a formula, for a table with these columns. Nothing is evaluated.

    Attributes:
        response: None if the formula has no left side.
        products: The linear terms, each a list of its factors. The intercept has none.
    """

    def __init__(
        self, text: str, columns: Sequence[str] | None, terms: Collection[str], context: Mapping[str, Any]
    ):
        """Without `columns`, every name that is not called is taken for one."""
        if not isinstance(text, str):
            raise ValueError(f"formula must be text, such as 'y ~ s(x) + group'; got {text!r:.80}")
        self._text = text
        self._known = columns
        self._terms = terms
        self._context = context
        self._columns: dict[str, str] = {}
        self._texts: dict[str, str] = {}
        code = _TOKEN.sub(self._aliased, " ".join(text.splitlines())).replace("^", "**")
        self._read(code)
        if _REST in code and columns is not None:
            taken = {
                name for part in self._outside_products() for name in self.quantity(part).columns.values()
            }
            rest = [self._alias(self._columns, name) for name in columns if name not in taken]
            self._read(code.replace(_REST, f"({' + '.join(rest) or '1'})"))

    @property
    def columns(self) -> list[str]:
        """Those that the right side names."""
        factors = [factor for product in self.products for factor in product]
        return columns_in(factors + [self.quantity(part) for part in self._in_calls()])

    def _in_calls(self) -> list[ast.expr]:
        return [
            part
            for call in self.calls
            for part in (*call.arguments, *(option.value for option in call.options))
        ]

    def _outside_products(self) -> list[ast.expr]:
        """The response and the arguments of calls, whose columns "." leaves out."""
        parts = [argument for call in self.calls for argument in call.arguments]
        return parts + ([ast.parse(self.response.code, mode="eval").body] if self.response else [])

    def _aliased(self, token: re.Match[str]) -> str:
        if token["rest"]:
            return _REST
        if token["text"]:
            return self._alias(self._texts, ast.literal_eval(token["text"]))
        if token["name"] is None:
            name = token["quoted"] if token["patsy"] is None else ast.literal_eval(token["patsy"])
            return self._alias(self._columns, name)
        name, use = token["name"], token["use"] or ""
        is_column = name not in ("True", "False", "None") if self._known is None else name in self._known
        if is_column and not use and name not in self._terms:
            return self._alias(self._columns, name)
        head, dot, tail = name.partition(".")
        if dot and self._known is not None and head in self._known and head != "np":
            return f"{self._alias(self._columns, head)}.{tail}{use}"
        if ALIAS.fullmatch(name) or (dot and not use and head not in ("np", "contr", *self._context)):
            raise unknown_column(name, self._known or ())
        return token[0]

    def _alias(self, aliases: dict[str, str], value: str) -> str:
        for alias, known in aliases.items():
            if known == value:
                return alias
        alias = f"_{len(self._columns) + len(self._texts)}_"
        aliases[alias] = value
        return alias

    def _read(self, code: str) -> None:
        try:
            parsed: Any = formulaic.Formula(code)
        except (FormulaicError, SyntaxError) as error:
            raise self._unreadable(str(getattr(error, "msg", error)).splitlines()[0]) from None
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not isinstance(right, formulaic.SimpleFormula):
            raise self._unreadable("It has several parts.")
        if left is not None and [len(getattr(term, "factors", ())) for term in left] != [1]:
            raise self._unreadable("Its left side must be one response.")
        self.response = None if left is None else self.quantity(self._parsed(left[0].factors[0].expr))
        self.products: list[list[Quantity]] = []
        self.calls: list[Call] = []
        for term in right:
            factors = [self._parsed(factor.expr) for factor in term.factors if factor.expr != "1"]
            calls = list(filter(None, map(self._call, factors)))
            if calls and len(factors) > 1:
                raise ValueError(
                    f"{calls[0].label} cannot be part of an interaction. For a smooth in each group write "
                    "s(x, by=group), and for two variables te(x, z)"
                )
            self.calls += calls
            self.products += [] if calls else [list(map(self.quantity, factors))]

    def _parsed(self, code: str) -> ast.expr:
        try:
            return ast.parse(code, mode="eval").body
        except SyntaxError:
            raise self._unreadable(f"{self._label(code)} is not an expression.") from None

    def _unreadable(self, why: str) -> ValueError:
        advice = "Names with spaces go between backticks, and arithmetic in I(...)"
        if "|" in self._text:
            advice = (
                "For (1 | subject) write re(subject), and for (1 + time | subject) write re(subject, time)"
            )
        return ValueError(
            f"the formula {self._text!r} cannot be read. {self._label(why).rstrip('.')}. {advice}"
        )

    def _call(self, node: ast.expr) -> Call | None:
        if isinstance(node, ast.Name) and node.id in self._terms:
            return Call(node.id, node.id)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in CALLS:
            # Options that only tune a term are left out of its name.
            named = ast.Call(node.func, node.args, [option for option in node.keywords if option.arg == "by"])
            return Call(self._label(ast.unparse(named)), node.func.id, node.args, node.keywords)
        return None

    def _label(self, code: str) -> str:
        names = self._columns | {alias: repr(text) for alias, text in self._texts.items()}
        return ALIAS.sub(lambda alias: names.get(alias[0], alias[0]), code)

    def quantity(self, node: ast.expr) -> Quantity:
        code = ast.unparse(node)
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        columns, texts, context = (
            {name: known[name] for name in names if name in known}
            for known in (self._columns, self._texts, self._context)
        )
        return Quantity(self._label(code), code, columns, texts, context=context)

    def check_safe(self) -> None:
        """Refuse a formula that has anything but columns and the fixed list of functions."""
        parts = [self._parsed(factor.code) for product in self.products for factor in product]
        parts += self._outside_products() + self._in_calls()
        if unsafe := next(filter(None, (first_unsafe(part, [_REST]) for part in parts)), None):
            raise UnsafeFormula(
                f"the formula uses {self._label(unsafe)}, which a saved formula may not. "
                "Compute that column beforehand, or use pickle"
            )
