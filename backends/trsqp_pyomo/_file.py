"""A model as an `.nl` file. Pyomo's own writer flattens it, as it does for IPOPT."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import Suffix
from pyomo.core.base.block import BlockData
from pyomo.repn.plugins.nl_writer import NLWriter, NLWriterInfo

from trsqp_pyomo._complementarity import stand_ins


@dataclass(frozen=True)
class File:
    """Attributes:
    info: The model's parts in the file's order, and what the writer scaled and eliminated.
    stand_ins: The names, by `id`, of those parts that are not the user's.
    """

    path: Path
    info: NLWriterInfo
    stand_ins: dict[int, str]

    def name(self, part: Any) -> str:
        return self.stand_ins.get(id(part)) or part.name


def writer_config(*, scale_model: bool) -> Any:
    """What the writer leaves out gets no dual, and cannot be named in a message."""
    config = NLWriter.CONFIG()
    config.get("scale_model").set_default_value(scale_model)
    for name in ("linear_presolve", "skip_trivial_constraints"):
        config.get(name).set_default_value(False)
    config.reset()
    return config


def write(model: Any, path: Path, config: Any) -> File:
    if not isinstance(model, BlockData):  # it is one of pyomo.kernel
        return File(path, _written(model, path, config), {})
    with stand_ins(model) as names:
        suffixes = model.component_objects(Suffix, active=True)
        if config.linear_presolve and (names or any(s.import_enabled() for s in suffixes)):
            config = config({"linear_presolve": False})
        return File(path, _written(model, path, config), names)


def _written(model: Any, path: Path, config: Any) -> NLWriterInfo:
    try:
        with ExitStack() as stack:
            labels = (".row", ".col") if config.symbolic_solver_labels else ()
            streams = [
                stack.enter_context(open(name, "w", encoding="utf-8", newline=""))
                for name in (path, *map(path.with_suffix, labels))
            ]
            return NLWriter().write(model, *streams, config=config)
    except InfeasibleConstraintException:
        if not (config.linear_presolve or config.skip_trivial_constraints):
            raise
    # The solver will name the whole conflict.
    whole = config({"linear_presolve": False, "skip_trivial_constraints": False})
    return _written(model, path, whole)
