"""The values that translated kernels handle, as C expressions with their types."""

from dataclasses import dataclass

REAL = "double"
INTEGER = "long"


@dataclass(frozen=True)
class Scalar:
    code: str
    type: str
    constant: float | None = None

    @classmethod
    def of(cls, value: float) -> "Scalar":
        if not isinstance(value, float):
            return cls(f"({value:d})" if value < 0 else f"{value:d}", INTEGER, int(value))
        code = {"nan": "NAN", "inf": "HUGE_VAL"}.get(repr(abs(value)), repr(abs(value)))
        return cls(f"(-{code})" if value < 0 else code, REAL, value)


@dataclass(frozen=True)
class View:
    """A contiguous array. In C, a variable of it is a struct of its address and its shape."""

    address: str
    type: str
    shape: tuple[str, ...]
    name: str = ""  # the name of that variable, if the array is one

    @classmethod
    def named(cls, name: str, type: str, dimensions: int) -> "View":
        return cls(f"{name}.at", type, tuple(f"{name}.size[{k}]" for k in range(dimensions)), name)

    def offset(self, indices: list[str]) -> str:
        """Return the C code for the flat offset of the entry or the row with these first indices."""
        place = indices[0]
        for k, size in enumerate(self.shape[1:], 1):
            place = f"({place} * {size} + {indices[k]})" if k < len(indices) else f"({place} * {size})"
        return place


@dataclass(frozen=True)
class Several:
    """A tuple. In C, a function returns it as a struct."""

    items: tuple["Scalar | View", ...]


Value = Scalar | View | Several
Type = tuple[str, int]  # the C type of a value's numbers, and its number of dimensions


def type_of(value: Scalar | View) -> Type:
    return value.type, len(value.shape) if isinstance(value, View) else 0


def variable(name: str, type: Type) -> Scalar | View:
    return View.named(name, *type) if type[1] else Scalar(name, type[0])


def wider(first: str, second: str) -> str:
    return REAL if REAL in (first, second) else INTEGER


def bare(code: str) -> str:
    """Return the code without any brackets that enclose the whole of it."""
    depth = 0
    for character in code[:-1]:
        depth += (character == "(") - (character == ")")
        if not depth:
            return code
    return code[1:-1] if code.startswith("(") else code
