"""The `trsqp-pinn` command."""

import sys


def main() -> None:
    try:
        from trsqp_pinn._command.app import execute
    except ModuleNotFoundError as error:
        sys.exit(f"error: trsqp-pinn needs {error.name}: install the extra, trsqp[pinn]")
    except KeyboardInterrupt:  # the imports take seconds
        sys.exit(130)
    sys.exit(execute(sys.argv[1:]))


if __name__ == "__main__":
    main()
