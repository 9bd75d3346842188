"""`estimation montecarlo`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from .messages import note


def montecarlo(
    config: Annotated[Path, typer.Argument(help="A TOML file that names the study to run.")],
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for the results. The default is the config's name, here."),
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Override the config's count.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Override the config's seed.")] = None,
    memory: Annotated[float, typer.Option(min=1, help="MB for the chunks in flight.")] = 1000,
    chunk: Annotated[
        int | None, typer.Option(min=1, help="Trials in a chunk, instead of --memory.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler, on a network that you trust."),
    ] = None,
    parquet: Annotated[
        bool, typer.Option("--parquet", help="Write trials.parquet instead of trials.csv.")
    ] = False,
) -> None:
    """Compare estimators over many simulated trials, and write trials.csv and report.html.

    After an interruption, the same command resumes. The config's `study` is a Python function,
    which is imported and run: use only configs that you would run as scripts.
    """
    import jax

    from ..core.references import call_reference
    from ..evaluation.montecarlo import monte_carlo
    from ..evaluation.study import Study, StudyConfig
    from ..io import load_config

    settings, out = load_config(config, StudyConfig), out or Path(config.stem)
    if out.is_file():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    with jax.enable_x64(True), _client(scheduler) as client:
        study = call_reference(settings.study, settings.options, config.parent)
        if not isinstance(study, Study):
            raise ValueError(f"{settings.study} must return an est.Study, not {study!r:.60}")
        study = dataclasses.replace(study, conditions={**study.conditions, **settings.conditions})
        try:
            result = monte_carlo(
                study,
                trials or settings.trials,
                seed=settings.seed if seed is None else seed,
                out=out,
                memory=memory * 1e6,
                chunk=chunk,
                client=client,
                config=settings.model_dump(mode="json", include={"study", "options"}),
            )
        except KeyboardInterrupt:
            note(f"interrupted; the same command resumes from {out}")
            raise typer.Exit(130) from None
    print(result, flush=True)
    table = out / ("trials.parquet" if parquet else "trials.csv")
    result.save_table(table)
    result.save_report(out / "report.html")
    note(f"wrote {table} and {out / 'report.html'}")


def _client(scheduler: str | None) -> contextlib.AbstractContextManager[Any]:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("--scheduler needs dask.distributed, from the extra 'cluster'") from None
    return Client(scheduler, timeout=15)
