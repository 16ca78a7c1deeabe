"""`llrf-emu`. It exits 0 for success, 1 for a failed check or run, and 2 for bad input."""

import os
import sys
import warnings


def main() -> None:
    # Before numpy is imported: its thread pool would only spin beside the engine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from llrf_clients.cli.app import app
    from llrf_emulator.errors import InputError, LlrfError

    for output in (sys.stdout, sys.stderr):
        output.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="llrf-emu")
    except (LlrfError, OSError, MemoryError) as error:
        print(f"Error: {error or 'there is not enough memory.'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
