"""`estimation tune`."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from .messages import note


def tune(
    config: Annotated[Path, typer.Argument(help="A TOML file that names the task to run.")],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The .toml or .json file for the parameters. "
            "The default is the config's `out`, or else NAME.tuned.toml here."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="The loss plot. The default is a .png beside the output.")
    ] = None,
    epochs: Annotated[int | None, typer.Option(min=0, help="Override the config's limit.")] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Override an option of the task; repeatable."),
    ] = None,
) -> None:
    """Fit or tune parameters by their gradients, as a config describes.

    The config's `task` is a Python function, which is imported and run: use only configs that
    you would run as scripts. Ctrl-C keeps the best parameters so far.
    """
    import jax

    from ..io import check_output, load_config
    from ..learning.tasks import TuneConfig, run
    from ..report import save_figure

    settings = load_config(config, TuneConfig)
    if epochs is not None:
        settings.epochs = epochs
    default = config.parent / settings.out if settings.out else Path(f"{config.stem}.tuned.toml")
    out = check_output(out or default)
    plot = check_output(plot or out.with_suffix(".png"))
    if out.suffix.lower() not in (".toml", ".json"):
        raise ValueError(f"the output must be a .toml or .json file, not {out}")
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"the plot must be a .png, .svg or .pdf file, not {plot}")

    with jax.enable_x64(True):
        result = run(settings, config.parent, dict(map(_parse_option, option or ())))
    # Printed first, so that a full disk does not lose the result of a long run.
    print(result, flush=True)
    result.save(out)
    save_figure(plot, result.plot())
    note(f"wrote {out} and {plot}")
    if result.stop in ("interrupted", "not_finite"):
        raise typer.Exit(130 if result.stop == "interrupted" else 1)


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--option needs NAME=VALUE, not {text!r}")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value
