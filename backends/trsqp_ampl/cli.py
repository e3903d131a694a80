"""The `trsqp` command. It does without `argparse`, which takes as long as reading a small model."""

import ast
import gc
import importlib
import os
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

import trsqp_ampl

USAGE = "usage: trsqp model.nl [-AMPL | --verify answer.sol] [name=value ...]"
HELP = f"""{USAGE}

Solve the model in an AMPL .nl file, and write the .sol file beside it.
The model's name may lack its extension.

  -AMPL                  act as a solver of AMPL, JuMP or Pyomo
  --verify answer.sol    test any solver's answer to the model, and write nothing
  -v, --version          print the version
  -h, --help             print this text

options, as name=value here or in the environment variable trsqp_options:
  tol                    the optimality tolerance
  constr_viol_tol        the feasibility tolerance
  max_iter               3000 by default
  max_wall_time          in seconds
  max_cpu_time           in seconds
  print_level            0 is silent, 1 to 4 print the outcome, 5 (the default) each iteration
  hessian_approximation  exact (the default) or limited-memory
  warm_start_init_point  yes starts from the file's duals
  nlp_scaling_method     user-scaling reads the variables' suffix scaling_factor
and the fields of trsqp.Options.

exit status: 0 solved or verified, 1 not, 2 bad input, 130 interrupted.
Ctrl-C writes the point reached.
With -AMPL it is 0 whenever the .sol file was written, which tells the outcome."""


def main(arguments: list[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    if {"-h", "--help"}.intersection(words):
        print(HELP)
        return 0
    if {"-v", "--version"}.intersection(words):
        print("trsqp", importlib.import_module("importlib.metadata").version("trsqp"))
        return 0
    try:
        if arguments is None:
            _load_solver()
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(f"warning: {text}", file=sys.stderr)
            return _run(words)
    except OSError as error:
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 2


def _load_solver() -> None:
    """Modules live as long as the process, so collecting among them only costs time."""
    gc.disable()
    importlib.import_module("trsqp_ampl._solve")
    gc.freeze()
    gc.enable()


def _run(words: list[str]) -> int:
    answer, words = _answer_to_verify(words)
    model, *settings = [word for word in words if word not in ("-AMPL", "--")] or [""]
    for word in (model, *settings):
        if word.lstrip("-")[:1].isalpha() and word[0] == "-" and word != "-inf":
            raise ValueError(f"{word} is not known; {USAGE}")
    if not model:
        raise ValueError(f"no model is named; {USAGE}")
    # AMPL leaves the extension out.
    path = Path(model if model.lower().endswith(".nl") else f"{model}.nl")
    if not path.exists() and Path(model).is_file():
        path = Path(model)
    settings = [*shlex.split(os.environ.get("trsqp_options", "")), *settings]  # noqa: SIM112
    options = {"print_level": 5} | _options(settings)
    if answer is None:
        return _solve(path, options, is_called="-AMPL" in words)
    from trsqp_ampl._verify import verify

    print(found := verify(path, answer, options))
    return 0 if found.ok else 1


def _answer_to_verify(words: list[str]) -> tuple[Path | None, list[str]]:
    """The file that follows --verify, and the other words."""
    for i, word in enumerate(words):
        if word.startswith("--verify="):
            return Path(word.partition("=")[2]), words[:i] + words[i + 1 :]
        if word == "--verify":
            if i + 1 == len(words):
                raise ValueError(f"--verify needs a .sol file; {USAGE}")
            return Path(words[i + 1]), words[:i] + words[i + 2 :]
    return None, words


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
