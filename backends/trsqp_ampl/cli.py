"""The `trsqp` command."""

import argparse
import ast
import os
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

import trsqp_ampl

OPTIONS = """options, as name=value here or in the environment variable trsqp_options:
  tol                    the optimality tolerance
  constr_viol_tol        the feasibility tolerance
  max_iter               3000 by default
  max_wall_time          in seconds
  max_cpu_time           in seconds
  print_level            0 is silent, 1 to 4 print the outcome, 5 (the default) each iteration
  hessian_approximation  exact (the default) or limited-memory
  warm_start_init_point  yes starts from the file's duals
and the fields of trsqp.Options.

exit status: 0 solved, 1 not solved, 2 bad input, 130 interrupted.
Ctrl-C writes the point reached.
With -AMPL it is 0 whenever the .sol file was written, which tells the outcome."""


def main(arguments: list[str] | None = None) -> int:
    given = _parser().parse_intermixed_args(arguments)
    # AMPL leaves the extension out.
    path = Path(given.model if given.model.lower().endswith(".nl") else f"{given.model}.nl")
    if Path(given.model).is_file() and not path.exists():
        path = Path(given.model)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(f"warning: {text}", file=sys.stderr)
            words = [*shlex.split(os.environ.get("trsqp_options", "")), *given.options]  # noqa: SIM112
            return _solve(path, {"print_level": 5} | _options(words), is_called=given.AMPL)
    except OSError as error:
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 2


def _solve(path: Path, options: dict[str, Any], *, is_called: bool) -> int:
    answer, failure = path.with_suffix(".sol"), 1
    try:
        solution = trsqp_ampl.solve(path, options)
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "result"):
            raise
        solution, failure = interrupt.result, 130
        print(solution.message, file=sys.stderr)
    solution.write(answer)
    if is_called:
        return 0
    if options["print_level"]:
        print(f"Objective {solution.objective:.10g}. Wrote {answer}.")
    return 0 if solution.status.name == "SUCCESS" else failure


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="trsqp",
        description="Solve the model in an AMPL .nl file, and write the .sol file beside it.",
        epilog=OPTIONS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("model", help="model.nl, or its name without the extension")
    parser.add_argument("options", nargs="*", default=[], metavar="name=value")
    parser.add_argument("-AMPL", action="store_true", help="act as a solver of AMPL, JuMP or Pyomo")
    parser.add_argument("-v", "--version", action=_Version, nargs=0, help="print the version")
    return parser


class _Version(argparse.Action):
    """Finding the version takes longer than reading a small model, so a solve does without."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib import metadata

        print(f"trsqp {metadata.version('trsqp')}")
        parser.exit()


def _options(words: list[str]) -> dict[str, Any]:
    """AMPL's solvers take "name=value", "name = value" and "name value"."""
    parts = [part for word in words for part in word.split("=", 1) if part]
    if len(parts) % 2:
        raise ValueError(f"the options {' '.join(words)!r} must be pairs, name=value")
    return {name: _value(text) for name, text in zip(parts[::2], parts[1::2], strict=True)}


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


if __name__ == "__main__":
    sys.exit(main())
