"""The expressions of a kernel, in C.

They may hold numbers, arithmetic, comparisons and the functions of libm, and arrays that are indexed, sliced on their
first axis or reshaped. Unlike in Python, no index is negative, and no slice reaches beyond its array.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .c_values import INTEGER, REAL, Scalar, Several, Value, View, bare, wider

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/", ast.Mod: "%"}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_LIBM = {name: name for name in ("sqrt", "exp", "log", "cos", "sin", "tanh", "hypot", "floor", "copysign")}
_LIBM |= {"arctan2": "atan2"}


class Untranslatable(NotImplementedError):
    """A kernel uses Python outside the subset that is translated."""

    def __init__(self, node: ast.AST) -> None:
        super().__init__(f"{ast.unparse(node).splitlines()[0]} has no translation to C")


class Expressions:
    """The translator of one kernel's expressions.

    `call` translates a call of another kernel, and `helper` names one of the functions in `translation.HELPERS`.
    """

    def __init__(
        self,
        names: Mapping[str, Any],
        fixed: Mapping[str, int],
        call: Callable[[Any, list[Scalar | View]], Value],
        helper: Callable[[str], str],
    ) -> None:
        self.variables: dict[str, Scalar | View] = {}
        self.read: set[str] = set()
        self._names = names
        self._fixed = fixed
        self._call = call
        self._helper = helper

    def value(self, node: ast.expr) -> Value:
        if (text := ast.unparse(node)) in self._fixed:
            return Scalar.of(self._fixed[text])
        method: Callable[[ast.expr], Value] | None = getattr(self, f"_{type(node).__name__.lower()}_node", None)
        if method is None:
            raise Untranslatable(node)
        return method(node)

    def single(self, node: ast.expr) -> Scalar | View:
        if isinstance(value := self.value(node), Several):
            raise Untranslatable(node)
        return value

    def scalar(self, node: ast.expr) -> Scalar:
        if not isinstance(value := self.value(node), Scalar):
            raise Untranslatable(node)
        return value

    def view(self, node: ast.expr) -> View:
        if not isinstance(value := self.value(node), View):
            raise Untranslatable(node)
        return value

    def test(self, node: ast.expr) -> Scalar:
        """Translate an expression that is used as a truth value."""
        value = self.scalar(node)
        plain = isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp) or value.constant is not None
        return value if plain else Scalar(f"({value.code} != 0)", INTEGER)

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute) and isinstance(module := self._global(node.value), ModuleType):
            return getattr(module, node.attr)
        return self._names.get(node.id) if isinstance(node, ast.Name) and node.id not in self.variables else None

    def _number(self, node: ast.expr) -> Scalar:
        value = self._global(node)
        if not isinstance(value, int | float | np.number):
            raise Untranslatable(node)
        return Scalar.of(np.asarray(value).item())

    def _constant_node(self, node: ast.Constant) -> Scalar:
        if not isinstance(node.value, int | float):
            raise Untranslatable(node)
        return Scalar.of(node.value)

    def _name_node(self, node: ast.Name) -> Value:
        self.read.add(node.id)
        return self.variables[node.id] if node.id in self.variables else self._number(node)

    def _attribute_node(self, node: ast.Attribute) -> Value:
        if node.attr == "shape":
            return Several(tuple(Scalar(size, INTEGER) for size in self.view(node.value).shape))
        return self._number(node)

    def _tuple_node(self, node: ast.Tuple) -> Several:
        return Several(tuple(map(self.single, node.elts)))

    def _unaryop_node(self, node: ast.UnaryOp) -> Scalar:
        if isinstance(node.op, ast.Not):
            return Scalar(f"(!{self.test(node.operand).code})", INTEGER)
        if not isinstance(node.op, ast.USub):
            raise Untranslatable(node)
        value = self.scalar(node.operand)
        return Scalar(f"(-{value.code})", value.type) if value.constant is None else Scalar.of(-value.constant)

    def _binop_node(self, node: ast.BinOp) -> Scalar:
        left = self.scalar(node.left)
        right = self.scalar(node.right)
        if isinstance(node.op, ast.Pow) and isinstance(right.constant, int) and right.constant > 0:
            return Scalar(f"{self._helper('power')}({bare(left.code)}, {right.code})", REAL)
        type = wider(left.type, right.type)
        sign = _ARITHMETIC.get(node.op.__class__)
        if sign is None or type == REAL and isinstance(node.op, ast.FloorDiv | ast.Mod):
            raise Untranslatable(node)
        if isinstance(node.op, ast.Div) and type == INTEGER:
            return Scalar(f"((double){left.code} / {right.code})", REAL)
        return Scalar(f"({left.code} {sign} {right.code})", type)

    def _boolop_node(self, node: ast.BoolOp) -> Scalar:
        sign = " && " if isinstance(node.op, ast.And) else " || "
        return Scalar(f"({sign.join(self.test(value).code for value in node.values)})", INTEGER)

    def _compare_node(self, node: ast.Compare) -> Scalar:
        values = [self.scalar(value) for value in (node.left, *node.comparators)]
        if any(type(sign) not in _COMPARISONS for sign in node.ops):
            raise Untranslatable(node)
        if [type(sign) for sign in node.ops] == [ast.Eq] and None not in (values[0].constant, values[1].constant):
            return Scalar.of(operator.eq(values[0].constant, values[1].constant))
        pairs = zip(values, node.ops, values[1:], strict=False)
        return Scalar(f"({' && '.join(f'{a.code} {_COMPARISONS[type(s)]} {b.code}' for a, s, b in pairs)})", INTEGER)

    def _ifexp_node(self, node: ast.IfExp) -> Scalar | View:
        test = self.test(node.test).code
        yes = self.single(node.body)
        no = self.single(node.orelse)
        if isinstance(yes, Scalar) and isinstance(no, Scalar):
            return Scalar(f"({test} ? {yes.code} : {no.code})", wider(yes.type, no.type))
        if not (isinstance(yes, View) and isinstance(no, View) and yes.type == no.type):
            raise Untranslatable(node)
        shape = tuple(f"({test} ? {a} : {b})" for a, b in zip(yes.shape, no.shape, strict=True))
        return View(f"({test} ? {yes.address} : {no.address})", yes.type, shape)

    def _subscript_node(self, node: ast.Subscript) -> Scalar | View:
        array = self.value(node.value)
        index = node.slice
        if isinstance(array, Several) and isinstance(index, ast.Constant) and isinstance(index.value, int):
            return array.items[index.value]
        if not isinstance(array, View) or isinstance(index, ast.Slice) and index.step is not None:
            raise Untranslatable(node)
        if isinstance(index, ast.Slice):
            stop = array.shape[0] if index.upper is None else self.scalar(index.upper).code
            if index.lower is None:
                return View(array.address, array.type, (stop, *array.shape[1:]))
            start = self.scalar(index.lower).code
            address = f"({array.address} + {array.offset([start])})"
            return View(address, array.type, (f"({stop} - {start})", *array.shape[1:]))
        indices = [self.scalar(item).code for item in (index.elts if isinstance(index, ast.Tuple) else [index])]
        if len(indices) < len(array.shape):
            return View(f"({array.address} + {array.offset(indices)})", array.type, array.shape[len(indices) :])
        return Scalar(f"{array.address}[{bare(array.offset(indices))}]", array.type)

    def _call_node(self, node: ast.Call) -> Value:
        name = node.func.attr if isinstance(node.func, ast.Attribute) else ast.unparse(node.func)
        if isinstance(node.func, ast.Attribute) and name == "reshape":
            array = self.view(node.func.value)
            sizes = [self.scalar(size) for size in node.args]
            shape = (f"({' * '.join(array.shape)})" if size.constant == -1 else size.code for size in sizes)
            return View(array.address, array.type, tuple(shape))
        if name == "len":
            return Scalar(self.view(node.args[0]).shape[0], INTEGER)
        if isinstance(node.func, ast.Name) and name in self._names:
            return self._call(self._names[name], [self.single(argument) for argument in node.args])
        values = [self.scalar(argument) for argument in node.args]
        listed = ", ".join(bare(value.code) for value in values)
        type = wider(values[0].type, values[-1].type)
        if name in ("int", "int64"):
            return values[0] if type == INTEGER else Scalar(f"((long){values[0].code})", INTEGER)
        if name in ("min", "max") and len(values) == 2:
            return Scalar(f"{self._helper(f'{name}_{type}')}({listed})", type)
        if name == "isnan":
            return Scalar(f"isnan({listed})", INTEGER)
        if name == "abs" and type == REAL:
            return Scalar(f"fabs({listed})", REAL)
        if name not in _LIBM:
            raise Untranslatable(node)
        return Scalar(f"{_LIBM[name]}({listed})", REAL)

    def dot_product(self, node: ast.expr, index: str, count: str) -> str | None:
        """Translate the sum over `index` of a product of two arrays' entries as a call of the helper `dot`.

        Returns None unless `node` is such a product, with `index` as the last index of both.
        """
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
            return None
        addresses = []
        for factor in (node.left, node.right):
            uses = [part for part in ast.walk(factor) if isinstance(part, ast.Name) and part.id == index]
            if not isinstance(factor, ast.Subscript) or len(uses) != 1:
                return None
            last = factor.slice.elts[-1] if isinstance(factor.slice, ast.Tuple) else factor.slice
            if last is not uses[0]:
                return None
            self.variables[index] = Scalar.of(0)
            addresses.append(f"&{self.scalar(factor).code}")
        return f"{self._helper('dot')}({', '.join(addresses)}, {count})"
