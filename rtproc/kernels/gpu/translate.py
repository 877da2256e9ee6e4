"""CUDA C++ from the source of numba kernels, so that an algorithm is written only once.

It takes plain Python: numbers, tuples, named tuples, arrays and lanes; assignments, `if`, `while`,
and `for` over a range or a tuple. Globals become constants. A variable has the type of its first
assignment (see `variables`), and C++ deduces the rest. Anything else is refused, here or by the
compiler.

A thread has one lane. All its numbers are float32, and all functions are inlined: doubles and calls
would take more registers than it has.
"""

import ast
import builtins
import inspect
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rtproc.kernels import simd
from rtproc.kernels.gpu.variables import separate_variables

_SCALARS: dict[Any, str] = {bool: "bool", int: "int", float: "float", complex: "py::Complex"}
_MATH = ("sqrt", "exp", "expm1", "log", "log1p", "log10", "cos", "sin", "atan2", "floor", "ceil")
_CALLS: dict[Any, str] = {
    **_SCALARS,
    **{getattr(math, name): f"::{name}f" for name in _MATH},
    **{each: f"py::{each.__name__}" for each in (abs, len, min, max)},
    **dict.fromkeys((np.int32, np.int64, np.uint32, np.uint64), "int"),
    np.float32: "float",
}
_SIGNS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.LShift: "<<", ast.RShift: ">>", ast.USub: "-",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
_OPERATORS: dict[type, str] = {
    ast.Div: "py::divide", ast.FloorDiv: "py::floor_divide", ast.Mod: "py::modulo",
    ast.BitAnd: "py::both", ast.BitOr: "py::either",
}  # fmt: skip
_CUDA_HAS_ITS_OWN = (simd.angle, simd.exp, simd.log)
_LOCAL = object()


class UntranslatableError(Exception):
    """The text names the file, the line and the code."""


def literal(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**31:
        return f"({int(value)})"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return "py::not_a_number()"
        size = "py::infinity()" if math.isinf(value) else f"{abs(float(value))!r}f"
        return f"(-{size})" if value < 0 else size
    if isinstance(value, complex):
        return f"py::Complex({literal(value.real)}, {literal(value.imag)})"
    if type(value) is tuple:
        return f"py::tuple({', '.join(map(literal, value))})"
    raise KeyError(value)


class Translation:
    """The definitions that some functions need, each before its first use."""

    def __init__(self, by_hand: Mapping[Any, str]) -> None:
        """`by_hand` names the functions and named tuples that are defined elsewhere."""
        self._names = dict(by_hand)
        self.definitions: list[str] = []

    def name(self, thing: Any) -> str:
        """Of a numba function or a named tuple."""
        if thing not in self._names:
            name = f"{thing.__module__.rpartition('.')[2]}_{thing.__name__.lstrip('_')}"
            while name in self._names.values():
                name += "2"
            self._names[thing] = name
            if isinstance(thing, type):
                kinds = thing.__annotations__.items()
                fields = "".join(f"    {self.kind(kind)} {field}_;\n" for field, kind in kinds)
                visits = " ".join(f"visit({field}_);" for field in thing.__annotations__)
                each = f"    INLINE void each(auto visit) {{ {visits} }}\n"
                self.definitions.append(f"struct {name} {{\n{fields}{each}}};\n")
            else:
                self.definitions.append(_Function(thing, self).define(name))
        return self._names[thing]

    def kind(self, annotation: Any) -> str:
        annotation = getattr(annotation, "__metadata__", [annotation])[0]  # see `simd.Lanes`
        if annotation is np.ndarray:
            return "lanes::Scratch"
        return self.name(annotation) if _is_record(annotation) else _SCALARS[annotation]


def _is_record(thing: Any) -> bool:
    return isinstance(thing, type) and hasattr(thing, "_fields")


class _Function:
    def __init__(self, compiled: Any, translation: Translation) -> None:
        self._python, self._translation = compiled.py_func, translation
        lines, self._first_line = inspect.getsourcelines(self._python)
        tree = ast.parse(textwrap.dedent("".join(lines))).body[0]
        assert isinstance(tree, ast.FunctionDef)
        self._tree = tree
        self._locals = separate_variables(tree)
        self._declared = {each.arg: "" for each in tree.args.args}
        self._count = 0

    def define(self, name: str) -> str:
        arguments, heads = list(self._declared), []
        nodes = (node for node in ast.walk(self._tree) if isinstance(node, ast.Name))
        changed = {node.id for node in nodes if isinstance(node.ctx, ast.Store)}
        for each in arguments:
            heads.append(f"const auto& {each}_{'given' * (each in changed)}")
            if each in changed:
                self._declared[each] = f"auto {each}_ = py::local({each}_given);"
        body = self._block(self._tree.body)
        lines = "\n".join(f"    {line}" for line in (*self._declared.values(), *body) if line)
        return f"INLINE auto {name}({', '.join(heads)}) {{\n{lines}\n}}\n"

    def _refuse(self, node: Any) -> UntranslatableError:
        place = f"{self._python.__code__.co_filename}:{self._first_line + node.lineno - 1}"
        return UntranslatableError(f"{place}: no CUDA for `{ast.unparse(node).splitlines()[0]}`")

    def _temporary(self) -> str:
        self._count += 1
        return f"t{self._count}"

    def _block(self, statements: Iterable[ast.stmt]) -> list[str]:
        return [line for each in statements for line in self._statement(each)]

    def _braced(self, head: str, statements: Iterable[ast.stmt], *first: str) -> list[str]:
        return [f"{head} {{", *(f"    {line}" for line in (*first, *self._block(statements))), "}"]

    def _statement(self, node: ast.stmt) -> list[str]:
        match node:
            case ast.Expr(ast.Constant()) | ast.Pass():
                return []
            case ast.Expr(value):
                return [f"{self._value(value)};"]
            case ast.Assign(targets, value):
                return self._assign(targets, self._value(value))
            case ast.AnnAssign(target, _, ast.expr() as value):
                return self._assign([target], self._value(value))
            case ast.AugAssign(target, sign, value):
                result = ast.copy_location(ast.BinOp(target, sign, value), node)
                return self._assign([target], self._value(result))
            case ast.If(test, body, otherwise):
                lines = self._braced(f"if ({self._test(test)})", body)
                return lines + (self._braced("else", otherwise) if otherwise else [])
            case ast.While(test, body, []):
                return self._braced(f"while ({self._test(test)})", body)
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                texts, n = (
                    [f"py::as<int>({self._value(each)})" for each in limits],
                    self._temporary(),
                )
                start, stop, step = (*["0"] * (len(texts) == 1), *texts, "1")[:3]
                more = f"{n}s > 0 ? {n} < {n}e : {n} > {n}e"
                head = f"for (int {n} = {start}, {n}e = {stop}, {n}s = {step}; {more}; {n} += {n}s)"
                # Unrolling would only make compilation slow, and take registers.
                return ["#pragma unroll 1", *self._braced(head, body, *self._store(target, n, "0"))]
            case ast.For(target, items, body, []):
                each, text = self._temporary(), self._value(items)
                stores = self._store(target, each, f"{text}(0)")
                return self._braced(f"for (auto {each} : {text})", body, *stores)
            case ast.Return(None):
                return ["return;"]
            case ast.Return(ast.expr() as value):
                return [f"return py::local({self._value(value)});"]
            case ast.Break():
                return ["break;"]
            case ast.Continue():
                return ["continue;"]
        raise self._refuse(node)

    def _assign(self, targets: list[ast.expr], value: str) -> list[str]:
        if len(targets) == 1 and not isinstance(targets[0], ast.Tuple):
            return self._store(targets[0], value, value)
        held = self._temporary()
        stores = [line for target in targets for line in self._store(target, held, value)]
        return [f"{{ const auto {held} = {value}; {' '.join(stores)} }}"]

    def _store(self, target: ast.expr, value: str, like: str) -> list[str]:
        """`like` has the type of `value`, and is valid at the top of the function."""
        if isinstance(target, ast.Tuple):
            parts = ((each, f"(py::Fixed<{k}>{{}})") for k, each in enumerate(target.elts))
            return [line for each, at in parts for line in self._store(each, value + at, like + at)]
        if isinstance(target, ast.Name):
            if target.id == "_":
                return []
            self._declared.setdefault(target.id, f"decltype(py::local({like})) {target.id}_{{}};")
        return [f"py::set({self._value(target)}, {value});"]

    def _global(self, node: ast.expr) -> Any:
        """What a name stands for, or `_LOCAL` if that is known only when the kernel runs."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and node.id not in self._locals:
            return self._python.__globals__.get(node.id, getattr(builtins, node.id, None))
        if isinstance(node, ast.Attribute) and (owner := self._global(node.value)) is not _LOCAL:
            return getattr(owner, node.attr)
        return _LOCAL

    def _test(self, node: ast.expr) -> str:
        if isinstance(node, ast.BoolOp):
            sign = " && " if isinstance(node.op, ast.And) else " || "
            return f"({sign.join(map(self._test, node.values))})"
        return f"bool({self._value(node)})"

    def _value(self, node: ast.expr) -> str:
        try:
            known = self._global(node)
            if _is_record(known):
                return f"{self._translation.name(known)}{{}}"
            return self._expression(node) if known is _LOCAL else literal(known)
        except KeyError:
            raise self._refuse(node) from None

    def _expression(self, node: ast.expr) -> str:
        value = self._value
        match node:
            case ast.Name(name):
                return f"{name}_"
            case ast.Attribute(owner, name):
                return f"{value(owner)}.{name}_"
            case ast.Tuple(items):
                return f"py::tuple({', '.join(map(value, items))})"
            case ast.Subscript(owner, index):
                indices = index.elts if isinstance(index, ast.Tuple) else [index]
                return f"{value(owner)}({', '.join(map(self._index, indices))})"
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):  # only masks are inverted
                return f"(!{self._test(operand)})"
            case ast.UnaryOp(unary, operand):
                return f"({_SIGNS[type(unary)]}{value(operand)})"
            case ast.BinOp(left, ast.Pow(), right) if type(power := self._global(right)) is int:
                return f"py::power<{power}>({value(left)})"
            case ast.BinOp(left, ast.Pow(), right):
                return f"::powf({value(left)}, {value(right)})"
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return f"{_OPERATORS[type(sign)]}({value(left)}, {value(right)})"
            case ast.BinOp(left, sign, right):
                return f"({value(left)} {_SIGNS[type(sign)]} {value(right)})"
            case ast.Compare(left, signs, rights):
                steps = zip((left, *rights), signs, rights, strict=False)
                tests = (f"({value(a)} {_SIGNS[type(sign)]} {value(b)})" for a, sign, b in steps)
                return f"({' && '.join(tests)})"
            case ast.BoolOp(logic, operands):
                result = value(operands[-1])
                for operand in reversed(operands[:-1]):
                    test = kept = value(operand)
                    if not isinstance(operand, ast.Name | ast.Attribute):  # evaluate it only once
                        test, kept = f"py::as<bool>({test})", literal(isinstance(logic, ast.Or))
                    yes, no = (kept, result) if isinstance(logic, ast.Or) else (result, kept)
                    result = f"({test} ? {yes} : {no})"
                return result
            case ast.IfExp(condition, body, otherwise):
                return f"({self._test(condition)} ? {value(body)} : {value(otherwise)})"
            case ast.Call(function, [], [_, *_] as keywords) if _is_record(self._global(function)):
                given = {each.arg: value(each.value) for each in keywords}
                return self._call(
                    function, [given[name] for name in self._global(function)._fields]
                )
            case ast.Call(function, arguments, []):
                # Arguments go by reference, but an item must not change with its array.
                forms = (
                    "py::local({})" if isinstance(a, ast.Subscript) else "{}" for a in arguments
                )
                return self._call(function, [*map(str.format, forms, map(value, arguments))])
        raise self._refuse(node)

    def _index(self, node: ast.expr) -> str:
        if isinstance(known := self._global(node), int) and known >= 0:
            return f"py::Fixed<{int(known)}>{{}}"
        if isinstance(node, ast.UnaryOp):  # an index from the end
            raise self._refuse(node)
        return self._value(node)

    def _call(self, node: ast.expr, arguments: list[str]) -> str:
        function, translation = self._global(node), self._translation
        if function is _LOCAL:
            name = self._value(node)
        elif _is_record(function):
            kinds = map(translation.kind, function.__annotations__.values())
            fields = (
                f"py::as<{kind}>({each})" for kind, each in zip(kinds, arguments, strict=True)
            )
            return f"{translation.name(function)}{{{', '.join(fields)}}}"
        elif function in _CALLS:
            name = _CALLS[function]
            if name.startswith("::"):  # CUDA has no overloads for int
                arguments = [f"float({each})" for each in arguments]
        elif hasattr(function, "py_func") and function not in _CUDA_HAS_ITS_OWN:
            name = translation.name(function)
        elif isinstance(node, ast.Name) and (
            function in _CUDA_HAS_ITS_OWN or hasattr(function, "in_python")
        ):
            name = f"lanes::{node.id}"
        else:
            raise self._refuse(node)
        return f"{name}({', '.join(arguments)})"
