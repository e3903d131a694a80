"""Ordinary habits of PyTorch that the solver's derivatives cannot take as they are."""

from typing import Any

from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from trsqp.adapter import Nest

SPARSE_SWITCHES = ("sparse", "sparse_grad")  # of embeddings, and of `gather`


def recordable(nest: Nest) -> Nest:
    """With copies of the tensors made in inference mode, which autograd refuses to save.

    A container without any stays the same object.
    """
    if isinstance(nest, Tensor):
        return nest.clone() if nest.is_inference() else nest
    if type(nest) not in (list, tuple, dict):
        return nest
    old = list(nest.values() if isinstance(nest, dict) else nest)
    new = list(map(recordable, old))
    if all(a is b for a, b in zip(old, new, strict=True)):
        return nest
    return dict(zip(nest, new, strict=True)) if isinstance(nest, dict) else type(nest)(new)


class Mending(TorchFunctionMode):
    """Gives each operation recordable tensors and a dense gradient.

    With `keeps_values` it also saves what the backward pass needs. A checkpoint would compute that
    again, at a time when the modules hold their own parameters and not the trial ones.
    """

    def __init__(self, keeps_values: bool) -> None:
        super().__init__()
        self._keeps_values = self.was_needed = keeps_values

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = args, kwargs or {}
        args, kwargs = mended = recordable(given)
        dense = {name: False for name in SPARSE_SWITCHES if kwargs.get(name) is True}
        self.was_needed |= mended is not given or bool(dense)
        if not self._keeps_values:
            return func(*args, **kwargs | dense)
        with saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
            return func(*args, **kwargs | dense)
