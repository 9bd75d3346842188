"""Many files in one call."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from .messages import describe, note, wants_traceback

Result = TypeVar("Result")


def for_each_file(files: Sequence[Path], work: Callable[[Path], Result]) -> list[Result]:
    """Return `work(file)` for each file. A failure is printed and the rest still run.

    If any failed, a `RuntimeError` at the end counts them, so the command exits non-zero.
    """
    from ..io.output.atomic import protect

    protect(*files)
    if len(files) == 1:
        return [work(files[0])]
    results, failed = [], []
    for file in files:
        try:
            results.append(work(file))
        except Exception as error:
            if wants_traceback():
                raise
            message = describe(error)
            note(f"error: {message}" if str(file) in message else f"error: {file}: {message}")
            failed.append(str(file))
    if failed:
        raise RuntimeError(f"{len(failed)} of {len(files)} files failed: {', '.join(failed)}")
    return results


def output_paths(files: Sequence[Path], out: Path, *, suffix: str = ".csv") -> dict[Path, Path]:
    """Name an output for each input, refusing at once any that would overwrite an input.

    One input goes to `out` itself, unless that is a folder. Otherwise `out` is a folder, and each
    output is the input's stem plus `suffix`; inputs of one name get their folders' names too.
    """
    from ..io.output.atomic import check_output

    if len(files) == 1 and not out.is_dir():
        return {files[0]: check_output(out, inputs=files)}
    if out.is_file() or (out.suffix == suffix and not out.is_dir()):
        raise ValueError(f"with several inputs, --out must be a folder, not the file {out}")
    full = {file: Path(os.path.abspath(file)) for file in files}
    common = os.path.commonpath([path.parent for path in full.values()])
    namings: list[Callable[[Path], str]] = [
        lambda path: path.stem,
        lambda path: "_".join(path.relative_to(common).with_suffix("").parts),
        lambda path: "_".join(path.relative_to(common).parts),
    ]
    for naming in namings:
        names = {file: naming(path) for file, path in full.items()}
        if len({name.lower() for name in names.values()}) == len(set(full.values())):
            return {f: check_output(out / (n + suffix), inputs=files) for f, n in names.items()}
    raise ValueError("two inputs would get the same output name; rename one or run them apart")
