"""Mathematics as plain text and as LaTeX, built side by side."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

SUM, PRODUCT, ATOM = range(3)  # how tightly a piece binds
_LONGEST = 4000  # a sum built in a loop would otherwise print, and cost, without bound
_GREEK = {"alpha", "beta", "gamma", "delta", "eta", "theta", "lambda", "mu", "rho", "sigma", "tau", "phi"}
_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


@dataclass(frozen=True)
class Notation:
    text: str
    latex: str
    binding: int = ATOM

    def bound(self, binding: int) -> "Notation":
        """In brackets, if it binds less tightly than its place needs."""
        if self.binding >= binding:
            return self
        return Notation(f"({self.text})", rf"\left({self.latex}\right)")


class Printable:
    """Prints its notation: text at a prompt, LaTeX in a notebook."""

    notation: Notation

    def __repr__(self) -> str:
        return self.notation.text

    def _repr_latex_(self) -> str:
        return f"${self.notation.latex}$"


def fill(text: str, latex: str, *parts: Notation, binding: int = ATOM) -> Notation:
    """Put the parts into two %s templates."""
    text, latex = text % tuple(p.text for p in parts), latex % tuple(p.latex for p in parts)
    return Notation("...", r"\cdots", binding) if len(text) > _LONGEST else Notation(text, latex, binding)


def symbol(name: str) -> Notation:
    """A user's name, which stays text in LaTeX unless it spells a Greek letter."""
    stem = name.rstrip("0123456789")
    if stem in _GREEK or (len(stem) == 1 and stem.isalpha()):
        letter = "\\" + stem if stem in _GREEK else stem
        return Notation(name, letter + (f"_{{{name[len(stem) :]}}}" if stem != name else ""))
    return Notation(name, r"\text{" + _escaped(name) + "}")


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(c, c) for c in text)


def data(value: Any, letter: str = "b") -> Notation:
    """A number as itself; an array as a letter with its shape."""
    if np.ndim(value) == 0:
        return Notation(f"{float(value):g}", f"{float(value):g}", SUM if value < 0 else ATOM)
    sizes = [str(size) for size in value.shape]
    name, product = symbol(letter), r" \times ".join(sizes)
    return Notation(f"{name.text}<{'x'.join(sizes)}>", f"{{{name.latex}}}_{{{product}}}")


def plus(left: Notation, right: Notation) -> Notation:
    return fill("%s + %s", "%s + %s", left, right, binding=SUM)


def minus(left: Notation, right: Notation) -> Notation:
    return fill("%s - %s", "%s - %s", left, right.bound(PRODUCT), binding=SUM)


def negated(operand: Notation) -> Notation:
    return fill("-%s", "-%s", operand.bound(PRODUCT), binding=SUM)


def times(left: Notation, right: Notation, sign: str = "*") -> Notation:
    return fill(f"%s {sign} %s", r"%s \, %s", left.bound(PRODUCT), right.bound(PRODUCT), binding=PRODUCT)


def over(left: Notation, right: Notation) -> Notation:
    return fill("%s / %s", "%s / %s", left.bound(PRODUCT), right.bound(ATOM), binding=PRODUCT)


def power(base: Notation, exponent: Notation) -> Notation:
    return fill("%s^%s", "%s^{%s}", base.bound(ATOM), exponent)


def indexed(operand: Notation, parts: tuple[Any, ...], count: int) -> Notation:
    label = ", ".join(_index_label(part, count) for part in parts)
    return fill("%s[%s]", "{%s}_{%s}", operand.bound(ATOM), symbol(label))


def _index_label(index: Any, count: int) -> str:
    if isinstance(index, slice):
        ends = [index.start, index.stop] + ([] if index.step is None else [index.step])
        return ":".join("" if end is None else str(end) for end in ends)
    if index is ...:
        return "..."
    return str(index) if isinstance(index, int) or np.ndim(index) == 0 else f"{count} entries"


def transposed(operand: Notation) -> Notation:
    return fill("%s'", r"{%s}^\top", operand.bound(ATOM))


def called(name: str, operand: Notation, *options: str) -> Notation:
    """`name(operand, options)`; in LaTeX the options are a subscript."""
    listed = ", ".join(options)
    written = Notation(f", {listed}", rf"_{{\text{{{_escaped(listed)}}}}}") if options else Notation("", "")
    latex = fill("%s%s", rf"\operatorname{{{_escaped(name)}}}%s\left(%s\right)", written, operand).latex
    return replace(fill(f"{name}(%s%s)", "%s%s", operand, written), latex=latex)


def reshaped(operand: Notation, shape: tuple[int, ...]) -> Notation:
    if len(shape) == 1:
        return called("vec", operand)
    return called("reshape", operand, "x".join(map(str, shape)) or "()")


def total(name: str, operand: Notation, axis: Any, ndim: int) -> Notation:
    if name == "sum" and ndim < 2:
        return fill("sum(%s)", r"\mathbf{1}^\top (%s)", operand)
    return called(name, operand) if axis is None else called(name, operand, f"axis={axis}")


def space(shape: tuple[int, ...], nonneg: bool) -> Notation:
    """R, R^p or R^(p x K); with a sign, R_+^p."""
    sign = "_+" * nonneg
    lengths = [str(length) for length in shape]
    power = "" if not shape else f"^{shape[0]}" if len(shape) == 1 else f"^({' x '.join(lengths)})"
    return Notation(f"R{sign}{power}", rf"\mathbb{{R}}{sign}^{{" + r" \times ".join(lengths) + "}")
