"""Apart from the rest, because importing it loads torch's compiler, which takes seconds."""

from collections.abc import Callable
from typing import TypeVar

import torch

from .. import messages
from . import pytrees

_Result = TypeVar("_Result")


@torch.compiler.assume_constant_result
def register_while_compiling(cls: type) -> None:
    """The compiler runs this instead of tracing it."""
    pytrees.register_with_torch(cls)


@torch.compiler.assume_constant_result
def warn_while_compiling(message: str, category: type[messages.BaselineWarning]) -> None:
    """For a warning that needs no values. It is given once, as the program is traced."""
    messages.announce(category(message))


@torch.compiler.assume_constant_result
def is_compiling_for_onnx() -> bool:
    """If the compiler traced this question, it would always answer no."""
    return torch.onnx.is_in_onnx_export()


@torch.compiler.assume_constant_result
def called_while_compiling(function: Callable[[int], _Result], argument: int) -> _Result:
    """The result becomes a constant of the program."""
    return function(argument)
