"""Kernels as C99 functions, so that a model's arithmetic is written only once.

A kernel may assign, branch, loop over a `range` or `while`, and call other kernels. A variable keeps the type of its
first value. `c_expressions.py` has the rest.

The first line of a kernel's docstring is copied into a C comment as it is, so it must not open or close one. The rest
of the docstring and all comments are dropped. Local variables keep their names, so none may be a keyword of C.
"""

import ast
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from .c_expressions import Expressions, Untranslatable
from .c_values import INTEGER, REAL, Scalar, Several, Type, Value, View, bare, type_of, variable

# Several partial sums keep a processor busy. A compiler may not make them itself, since they round differently.
HELPERS = {
    "dot": """double {name}(const double *a, const double *b, long count) {{
    double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0;
    long i = 0;
    for (; i < count % 4; i++) s0 += a[i] * b[i];
    for (; i < count; i += 4) {{
        s0 += a[i] * b[i];
        s1 += a[i + 1] * b[i + 1];
        s2 += a[i + 2] * b[i + 2];
        s3 += a[i + 3] * b[i + 3];
    }}
    return (s0 + s2) + (s1 + s3);
}}""",
    "power": "double {name}(double x, int n) {{\n    double y = x;\n    while (--n) y *= x;\n    return y;\n}}",
    **{
        f"{name}_{type}": f"{type} {{name}}({type} a, {type} b) {{{{ return b {sign} a ? b : a; }}}}"
        for name, sign in (("min", "<"), ("max", ">"))
        for type in (REAL, INTEGER)
    },
}
_UPDATES = {ast.Add: "+=", ast.Sub: "-=", ast.Mult: "*=", ast.Div: "/="}


class Translation:
    """A growing set of C functions, whose names start with `prefix`.

    `fixed` maps the source text of some expressions to constant values, which replace them.
    """

    def __init__(self, prefix: str, fixed: Mapping[str, int]) -> None:
        self.fixed = fixed
        self._prefix = prefix
        self._names: dict[Any, str] = {}
        self._results: dict[str, list[Type]] = {}
        self._parts = [
            f"typedef struct {{ {type} *at; long size[3]; }} {self.c_type((type, 1))};" for type in (REAL, INTEGER)
        ]

    @property
    def text(self) -> str:
        """The C source so far, in which each function stands after those that it calls."""
        return "\n\n".join(self._parts)

    def c_type(self, type: Type) -> str:
        return f"{self._prefix}{type[0]}s" if type[1] else type[0]

    def code(self, value: Scalar | View) -> str:
        """Return a value's C code, for use as an argument or as the right side of an assignment."""
        if isinstance(value, Scalar):
            return bare(value.code)
        shape = ", ".join(map(bare, value.shape))
        return value.name or f"({self.c_type(type_of(value))}){{{bare(value.address)}, {{{shape}}}}}"

    def helper(self, name: str) -> str:
        if name not in self._names:
            self._parts.append("static " + HELPERS[name].format(name=self._named(name, name)))
        return self._names[name]

    def call(self, kernel: Any, arguments: list[Scalar | View]) -> tuple[str, list[Type]]:
        """Return the C code of a call and the types of its results. A kernel is translated at its first call."""
        function = getattr(kernel, "py_func", kernel)
        types = tuple(map(type_of, arguments))
        if (function, types) not in self._names:
            name = self._named((function, types), function.__name__)
            body = _Function(self, function, name, types)
            self._parts.append(body.text)
            self._results[name] = body.results
        name = self._names[function, types]
        return f"{name}({', '.join(map(self.code, arguments))})", self._results[name]

    def _named(self, key: Any, wanted: str) -> str:
        """Register and return a unique C name. It ends in an underscore, which no public name does."""
        name = f"{self._prefix}{wanted.strip('_')}_"
        while name in self._names.values():
            name += "2_"
        self._names[key] = name
        return name


class _Function:
    def __init__(self, translation: Translation, function: Any, name: str, types: tuple[Type, ...]) -> None:
        (node,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
        assert isinstance(node, ast.FunctionDef)
        self._translation = translation
        self._name = name
        self._globals = function.__globals__
        self._expressions = Expressions(self._globals, translation.fixed, self._called, translation.helper)
        self._variables = self._expressions.variables
        self._declared: dict[str, str] = {}  # C types of the variables that are not parameters
        self._before: list[str] = []  # what must run before the statement at hand
        self.results: list[Type] = []
        names = [argument.arg for argument in node.args.args]
        self._variables.update({own: variable(own, type) for own, type in zip(names, types, strict=True)})
        docstring = ast.get_docstring(node)
        lines = self._block(node.body[1:] if docstring else node.body)
        unused = [own for own in (*names, *self._declared) if own not in self._expressions.read]
        start = [f"{type} {own} = {'0' if type in (REAL, INTEGER) else '{0}'};" for own, type in self._declared.items()]
        start += [f"(void){own};" for own in unused]
        parameters = ", ".join(f"{translation.c_type(type)} {own}" for own, type in zip(names, types, strict=True))
        result = "void" if not self.results else translation.c_type(self.results[0])
        head = [f"/* {docstring.splitlines()[0]} */"] if docstring else []
        if len(self.results) > 1:
            result = f"{name}result"
            fields = " ".join(f"{translation.c_type(type)} item{k};" for k, type in enumerate(self.results))
            head.insert(0, f"typedef struct {{ {fields} }} {result};")
        self.text = "\n".join([*head, f"static {result} {name}({parameters}) {{", *_indented(start), *lines, "}"])

    def _called(self, kernel: Any, arguments: list[Scalar | View]) -> Value:
        """Translate a call of another kernel within an expression.

        An array or a tuple that it returns is first stored in a temporary, since it is used more than once. That moves
        the call ahead of its statement, so such a call must have no side effects.
        """
        code, types = self._translation.call(kernel, arguments)
        if len(types) == 1 and not types[0][1]:
            return Scalar(code, types[0][0])
        if len(types) == 1:
            return variable(self._temporary(self._translation.c_type(types[0]), code), types[0])
        name = self._temporary(f"{code.partition('(')[0]}result", code)
        return Several(tuple(variable(f"{name}.item{k}", type) for k, type in enumerate(types)))

    def _temporary(self, c_type: str, code: str) -> str:
        name = f"t{len(self._declared)}"
        self._declared[name] = c_type
        self._expressions.read.add(name)
        self._before.append(f"{name} = {code};")
        return name

    def _block(self, nodes: list[ast.stmt]) -> list[str]:
        lines = []
        for node in nodes:
            for line in self._statement(node):
                lines += [*self._before, line]
                self._before.clear()
        return _indented(lines)

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        expressions = self._expressions
        match node:
            case ast.Assign(targets, value):
                yield from self._assignment(targets, value)
            case ast.AugAssign(target, sign, value) if type(sign) in _UPDATES:
                place = expressions.scalar(target)
                change = expressions.scalar(value)
                if place.type == INTEGER and (change.type == REAL or isinstance(sign, ast.Div)):
                    raise Untranslatable(node)
                yield f"{place.code} {_UPDATES[type(sign)]} {bare(change.code)};"
            case ast.Expr(ast.Call(ast.Name(kernel), arguments)):
                yield f"{self._translation.call(self._globals[kernel], list(map(expressions.single, arguments)))[0]};"
            case ast.If(test, body, orelse):
                yield from self._branch(expressions.test(test), body, orelse)
            case ast.For(ast.Name(index), ast.Call(ast.Name("range"), limits), body, []):
                yield from self._loop(index, [expressions.scalar(limit) for limit in limits], body)
            case ast.While(test, body, []) if not any(isinstance(part, ast.Call) for part in ast.walk(test)):
                yield f"while ({bare(expressions.test(test).code)}) {{"
                yield from self._block(body)
                yield "}"
            case ast.Return(value) if value is not None:
                yield self._return(node, expressions.value(value))
            case ast.Break() | ast.Continue():
                yield f"{ast.unparse(node)};"
            case _:
                raise Untranslatable(node)

    def _assignment(self, targets: list[ast.expr], node: ast.expr) -> Iterator[str]:
        value = self._expressions.value(node)
        items = value.items if isinstance(value, Several) else (value,)
        if isinstance(node, ast.Tuple) or len(targets) > 1:  # all are found before any is assigned
            items = tuple(self._kept(item) for item in items)
        for target in targets:
            for place, item in zip(target.elts if isinstance(target, ast.Tuple) else [target], items, strict=True):
                if isinstance(place, ast.Name) and place.id == "_":
                    continue
                if isinstance(place, ast.Name) and place.id not in self._variables:
                    self._variables[place.id] = variable(place.id, type_of(item))
                    self._declared[place.id] = self._translation.c_type(type_of(item))
                own = self._variables[place.id] if isinstance(place, ast.Name) else self._expressions.scalar(place)
                if type_of(own) != type_of(item) and (type_of(own), type_of(item)) != ((REAL, 0), (INTEGER, 0)):
                    raise Untranslatable(target)
                yield f"{self._translation.code(own)} = {self._translation.code(item)};"

    def _kept(self, value: Scalar | View) -> Scalar | View:
        if isinstance(value, Scalar) and value.constant is not None:
            return value
        type = type_of(value)
        return variable(self._temporary(self._translation.c_type(type), self._translation.code(value)), type)

    def _branch(self, test: Scalar, body: list[ast.stmt], orelse: list[ast.stmt]) -> Iterator[str]:
        if test.constant is not None:
            for node in body if test.constant else orelse:
                yield from self._statement(node)
            return
        yield f"if ({bare(test.code)}) {{"
        yield from self._block(body)
        if orelse:
            yield "} else {"
            yield from self._block(orelse)
        yield "}"

    def _loop(self, index: str, limits: list[Scalar], body: list[ast.stmt]) -> Iterator[str]:
        if len(limits) == 1:
            match body:
                case [ast.AugAssign(ast.Name(total), ast.Add(), term)]:
                    if dot := self._expressions.dot_product(term, index, bare(limits[0].code)):
                        self._expressions.read.add(total)
                        yield f"{total} += {dot};"
                        return
            limits = [Scalar.of(0), *limits]
        start, stop, step = (*limits, Scalar.of(1))[:3]
        assert step.constant
        self._variables[index] = Scalar(index, INTEGER)
        first = f"long {index} = {bare(start.code)}, {index}_stop = {bare(stop.code)}"
        yield f"for ({first}; {index} {'<' if step.constant > 0 else '>'} {index}_stop; {index} += {step.constant}) {{"
        yield from self._block(body)
        yield "}"
        self._variables.pop(index, None)

    def _return(self, node: ast.stmt, value: Value) -> str:
        items = value.items if isinstance(value, Several) else (value,)
        types = [type_of(item) for item in items]
        if self.results not in ([], types):
            raise Untranslatable(node)
        self.results = types
        codes = ", ".join(map(self._translation.code, items))
        return f"return {codes};" if len(items) == 1 else f"return ({self._name}result){{{codes}}};"


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
