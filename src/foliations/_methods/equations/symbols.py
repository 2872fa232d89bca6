"""Stand-ins for numbers, which record the arithmetic that a NumPy function does to them."""

from collections.abc import Callable
from math import log
from numbers import Real
from typing import Any, NoReturn

import numpy as np

Step = tuple[str, int, int]  # an operation and its operands; a function's second operand is its derivative

# The derivative of each function, from its argument a and its value y.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "reciprocal": lambda a, y: -(y * y),
    "sqrt": lambda a, y: 0.5 / y,
    "cbrt": lambda a, y: y / (3 * a),
    "exp": lambda a, y: y,
    "expm1": lambda a, y: y + 1,
    "exp2": lambda a, y: log(2) * y,
    "log": lambda a, y: 1 / a,
    "log1p": lambda a, y: 1 / (1 + a),
    "log2": lambda a, y: 1 / log(2) / a,
    "log10": lambda a, y: 1 / log(10) / a,
    "sin": lambda a, y: a.cos(),
    "cos": lambda a, y: -a.sin(),
    "tan": lambda a, y: 1 + y * y,
    "sinh": lambda a, y: a.cosh(),
    "cosh": lambda a, y: a.sinh(),
    "tanh": lambda a, y: 1 - y * y,
    "arcsin": lambda a, y: (1 - a * a) ** -0.5,
    "arccos": lambda a, y: -((1 - a * a) ** -0.5),
    "arctan": lambda a, y: 1 / (1 + a * a),
    "arcsinh": lambda a, y: (a * a + 1) ** -0.5,
    "arccosh": lambda a, y: (a * a - 1) ** -0.5,
    "arctanh": lambda a, y: 1 / (1 - a * a),
}


class Recording:
    """The steps of one call, each with the one number that it uses."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.numbers: list[float] = []
        self.refusal = ""  # kept here too, because NumPy or the function may swallow the exception
        self._functions: dict[tuple[str, int, float], Symbol] = {}

    def add(self, operation: str, a: int = -1, b: int = -1, number: float = 0.0) -> "Symbol":
        self.steps.append((operation, a, b))
        self.numbers.append(number)
        return Symbol(self, len(self.steps) - 1)

    def function(self, name: str, a: "Symbol", power: float = 0.0) -> "Symbol":
        """Records a function of an operand and its derivative only once, which closes the cycle of sin and cos."""
        key = (name, a.index, power)
        if key not in self._functions:
            y = self._functions[key] = self.add(name, a.index, number=power)
            slope = power * y / a if name == "power" else _SLOPES[name](a, y)
            self.steps[y.index] = (name, a.index, slope.index)
        return self._functions[key]

    def symbol(self, value: Any) -> "Symbol":
        value = value.item() if isinstance(value, np.ndarray) else value
        return value if isinstance(value, Symbol) else self.add("constant", number=float(value))

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise TypeError(reason)


def _refusing(reason: str) -> Callable[..., NoReturn]:
    return lambda self, *_: self.recording.refuse(reason)


class Symbol:
    """One number that depends on the state. NumPy applies its functions to objects through their methods."""

    __slots__ = ("index", "recording")
    shape = ()
    ndim = 0

    def __init__(self, recording: Recording, index: int) -> None:
        self.recording = recording
        self.index = index

    def _combine(self, other: Any, with_symbol: str, with_number: str) -> Any:
        if isinstance(other, Symbol):
            return self.recording.add(with_symbol, self.index, other.index)
        if isinstance(other, float | int | np.bool_ | Real):
            return self.recording.add(with_number, self.index, number=float(other))
        if isinstance(other, complex):
            self.recording.refuse("it mixes the state with complex numbers. Write real and imaginary parts apart")
        return NotImplemented

    def __add__(self, other: Any) -> Any:
        return self._combine(other, "add", "offset")

    def __mul__(self, other: Any) -> Any:
        return self._combine(other, "multiply", "scale")

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> "Symbol":
        return self

    conjugate = copy = __pos__

    def __sub__(self, other: Any) -> Any:
        return self.recording.add("subtract", self.index, other.index) if isinstance(other, Symbol) else self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.recording.function("reciprocal", self) * other

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, Symbol):
            return np.exp(power * self.recording.function("log", self))
        if not isinstance(power, Real):
            return NotImplemented
        if not float(power).is_integer():
            return self.recording.function("power", self, float(power))
        # Whole powers are products, so that they have a series at zero too.
        count = int(float(power))
        if count < 0:
            return (1 / self) ** -count
        if count == 0:
            return self.recording.symbol(1.0)
        if count == 1:
            return self
        half = self ** (count // 2)
        return half * half * self if count % 2 else half * half

    def __rpow__(self, base: Any) -> Any:
        return np.exp(self * np.log(base))

    def hypot(self, other: Any) -> Any:
        return np.sqrt(self * self + other * other)

    __abs__ = fabs = _refusing("it takes abs of the state, which has a corner. Use a smooth form, as sqrt(x**2 + e**2)")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = _refusing(  # type: ignore[assignment]
        "it branches on the state (if, a comparison, sign, maximum, minimum, clip or where). Keep only the branch "
        "that holds near the steady state, or use a smooth form such as tanh"
    )
    __int__ = __round__ = __floor__ = __ceil__ = __trunc__ = __mod__ = __floordiv__ = rint = _refusing(
        "it rounds the state, or takes a remainder of it, which makes jumps. Leave that out"
    )
    __float__ = __complex__ = _refusing(
        "it turns the state into a float, by float(), the math module, or storing it in a float array. Use NumPy's "
        "functions, and build the result with np.array([...]) or np.zeros_like(x), without a dtype"
    )


for _name in _SLOPES:
    setattr(Symbol, _name, lambda self, name=_name: self.recording.function(name, self))


class Symbols(np.ndarray):
    """An array of symbols that may also hold plain numbers, which lack the methods that NumPy would call."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        if ufunc.__name__ in _SLOPES and method == "__call__":
            ufunc = np.frompyfunc(ufunc, 1, 1)
        return _wrapped(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.linalg.solve and np.asarray(arguments[0]).dtype != object:
            return np.linalg.inv(arguments[0]) @ arguments[1]
        return _wrapped(super().__array_function__(function, types, arguments, options))


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _wrapped(value: Any) -> Any:
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value
