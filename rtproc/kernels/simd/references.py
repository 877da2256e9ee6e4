"""Named tuples that are passed as one pointer.

Numba passes each field of each array in a tuple as an argument of its own. For the fit that is
hundreds in every call, which takes long to compile and to run.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from rtproc.kernels.simd.compiling import primitive


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"reference_{record.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.record

    def member(self, name: str) -> Any:
        kind = self.record[self.record.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager[kind.record].get_value_type().as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.member(name) if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _member(context: Any, builder: Any, kind: _Reference, value: Any, name: str) -> Any:
    pointer = builder.gep(value, [ir.IntType(32)(k) for k in (0, kind.record.fields.index(name))])
    if isinstance(kind.member(name), _Reference):
        return pointer
    return impl_ret_borrowed(context, builder, kind.member(name), builder.load(pointer))


@primitive(lambda record: record)
def by_reference(typing: Any, record: Any) -> Any:
    """It has the same attributes, and lasts until the function that made it returns."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(record)(record), lower
