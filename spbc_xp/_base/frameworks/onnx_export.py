"""What `torch.onnx.export` needs: plain operations, and a loop that stays a loop."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

from .. import unstable
from ..arrays import is_compiling, is_torch
from .loops import State

if TYPE_CHECKING:
    from torch import Tensor

_Tree = TypeVar("_Tree")


def is_exporting(x: object) -> bool:
    """Whether `x` is being traced for ONNX.

    Such a program can hold none of our operators, and no Python number that float32 cannot.
    """
    if not is_torch(x):
        return False
    if is_compiling(x):
        from .torch_compiling import is_compiling_for_onnx

        return bool(is_compiling_for_onnx())
    torch = sys.modules["torch"]
    return bool(torch.jit.is_tracing() and torch.onnx.is_in_onnx_export())


def refuse(x: object, what: str, instead: str) -> None:
    if is_exporting(x):
        raise NotImplementedError(f"{what} cannot be exported to ONNX: {instead}")


def repeat(step: Callable[[_Tree, State], State], given: _Tree, state: State) -> State:
    """Apply `step`, which may use no array but its arguments, while any entry is active."""
    if not is_compiling(state.active):
        raise NotImplementedError(
            "this exporter cannot write the loop of a reweighted method to ONNX: pass dynamo=True "
            "to torch.onnx.export, or use eilers"
        )

    def arguments(tensors: Sequence[Tensor]) -> tuple[_Tree, State]:
        rest = iter(tensors)
        now = _changed(state, lambda _: next(rest))
        return _changed(given, lambda _: next(rest)), now

    def goes_on(*tensors: Tensor) -> Tensor:
        return cast("Tensor", arguments(tensors)[1].active).any()

    def advance(*tensors: Tensor) -> tuple[Tensor, ...]:
        return _own_tensors(step(*arguments(tensors)))

    last = iter(
        unstable.torch_while_loop(goes_on, advance, _own_tensors(state), _own_tensors(given))
    )
    return _changed(state, lambda _: next(last))


def _own_tensors(tree: object) -> tuple[Tensor, ...]:
    """Copies, because no two tensors of a loop may share memory or differ in layout."""
    found: list[Tensor] = []
    _changed(tree, found.append)
    layout = sys.modules["torch"].contiguous_format
    return tuple(tensor.clone(memory_format=layout) for tensor in found)


def _changed(tree: _Tree, change: Callable[[Tensor], object]) -> _Tree:
    """With each tensor changed, at any depth of named tuples and dataclasses."""
    if is_torch(tree):
        return cast(_Tree, change(tree))
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        parts = list(tree)
    elif dataclasses.is_dataclass(tree):
        parts = [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    else:
        return tree
    build: Callable[..., _Tree] = type(tree)
    return build(*[_changed(part, change) for part in parts])
