"""A model's simplest equations, in polar coordinates."""

from dataclasses import dataclass
from html import escape

import numpy as np


@dataclass(frozen=True)
class Term:
    """coefficient * prod(r ** powers) * exp(i angles . beta), a term of dr/dt + i r dbeta/dt for `mode`."""

    mode: int
    coefficient: complex
    powers: tuple[int, ...]
    angles: tuple[int, ...]


@dataclass(frozen=True)
class NormalForm:
    """A model's simplest equations, which print in polar coordinates. They solve equation (34) of arXiv:2403.14514.

    They are autonomous differential equations whose flow over one step is the model's map. An oscillating mode has a
    radius r and an angle beta, and a real mode has only a signed r. For small motions, r is the amplitude in the
    channels' units.

    Attributes
    ----------
    modes : tuple of int
        The numbers of the modes. The powers and angles of each term run over these.
    oscillating : tuple of bool
        Whether each mode has an angle.

    Examples
    --------
    >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
    >>> exponent = model.normal_form.coefficients[0, (1,), (0,)]
    >>> round(exponent.real, 4), round(exponent.imag, 3)
    (-0.0156, 1.0)
    """

    modes: tuple[int, ...]
    oscillating: tuple[bool, ...]
    terms: tuple[Term, ...]

    @property
    def coefficients(self) -> dict[tuple[int, tuple[int, ...], tuple[int, ...]], complex]:
        """The terms of dr/dt + i r dbeta/dt, as {(mode, powers, angles): coefficient}."""
        return {(t.mode, t.powers, t.angles): t.coefficient for t in self.terms}

    def __repr__(self) -> str:
        lines = []
        for k, mode in enumerate(self.modes):
            own = [term for term in self.terms if term.mode == mode]
            lines.append(f"dr{mode}/dt = " + self._sum(own, 1, None))
            if self.oscillating[k]:
                lines.append(f"dbeta{mode}/dt = " + self._sum(own, -1j, k))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre style='white-space: pre-wrap'>{escape(repr(self))}</pre>"

    def _sum(self, terms: list[Term], turn: complex, divide: int | None) -> str:
        """The real part of turn * terms, over the radius `divide`."""
        text = ""
        for term in terms:
            value = term.coefficient * turn
            powers = [p - (k == divide) for k, p in enumerate(term.powers)]
            radii = "".join(
                f" r{m}" + (f"^{p}" if p != 1 else "") for m, p in zip(self.modes, powers, strict=True) if p
            )
            if any(term.angles):
                angle = " ".join(f"{a:+d} beta{m}" for m, a in zip(self.modes, term.angles, strict=True) if a)
                text += f" + {abs(value):.6g}{radii} cos({angle.lstrip('+')} {np.angle(value):+.4f})"
            else:
                text += f" {'-' if value.real < 0 else '+'} {abs(value.real):.6g}{radii}"
        return text[3:] if text[1] == "+" else "-" + text[3:]
