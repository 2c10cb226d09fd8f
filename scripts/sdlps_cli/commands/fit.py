"""``sdlps fit``: from measurements to a scenario file, a plot and a recommended level."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli.console import ForceOption, JsonOption, print_json, warn


def _option(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def _curve(metavar: str, help: str) -> Any:
    return _option("The curve", metavar, help)


def _log(metavar: str, help: str) -> Any:
    return _option("The log", metavar, help)


def _tokens(metavar: str, help: str) -> Any:
    return _option("A language model", metavar, help)


Text = str | None


def command(
    curve: Annotated[Path | None, _curve("FILE", "A table of throughput by concurrency.")] = None,
    concurrency_column: Annotated[Text, _curve("NAME", "Default: found in the table.")] = None,
    throughput_column: Annotated[Text, _curve("NAME", "Default: found in the table.")] = None,
    throughput_per: Annotated[
        Text, _curve("UNIT", "Throughput's unit of time. Default: the heading's, or s.")
    ] = None,
    throughput_counts: Annotated[
        Text, _curve("WHAT", "requests, or work: the unit of the sizes. Default: the heading's.")
    ] = None,
    failures: Annotated[
        Text, _curve("HOW", "included in the throughput, or excluded. Default: as the table shows.")
    ] = None,
    latency_column: Annotated[
        Text, _curve("NAME", "Mean latency. Default: found in the table.")
    ] = None,
    latency_unit: Annotated[
        Text, _curve("UNIT", "Default: the heading's, or the one that fits.")
    ] = None,
    levels_from: Annotated[
        Text, _curve("WHAT", "column, or latency: times throughput. Default: they must agree.")
    ] = None,
    model: Annotated[
        Text, _curve("NAME", "usl, interpolate, or auto (default): usl if it follows the points.")
    ] = None,
    levels: Annotated[
        int | None, _curve("N", "The highest level. Default: past the peak and the measurements.")
    ] = None,
    log: Annotated[Path | None, _log("FILE", "A table of requests, or of their counts.")] = None,
    time_column: Annotated[Text, _log("NAME", "Default: found in the table.")] = None,
    size_column: Annotated[Text, _log("NAME", "The column that gives a request's work.")] = None,
    count_column: Annotated[
        Text, _log("NAME", "If each row is an interval: its count, total or rate of requests.")
    ] = None,
    counts: Annotated[
        Text, _log("KIND", "interval, total (a running one) or rate. Default: as the column shows.")
    ] = None,
    rate_per: Annotated[Text, _log("UNIT", "Of a column of rates. Default: the heading's.")] = None,
    time_unit: Annotated[
        Text, _log("UNIT", "Of times given as numbers: ns, us, ms, s, min, h or d.")
    ] = None,
    date_order: Annotated[Text, _log("ORDER", "day-first or month-first.")] = None,
    arrivals: Annotated[Text, _log("HOW", "replay (default), or renewal: fitted.")] = None,
    sizes: Annotated[
        Text, _log("HOW", "replay, resampled (default with renewal arrivals) or fitted.")
    ] = None,
    holdout: Annotated[
        float | None, _log("SHARE", "The last share, kept for evaluation. Default: 0.3.")
    ] = None,
    memory: Annotated[
        float | None, _tokens("TOKENS", "The cache's size. --curve is then llama-batched-bench's.")
    ] = None,
    prompt_column: Annotated[
        Text, _tokens("NAME", "The log's prompt tokens. Default: found.")
    ] = None,
    load: Annotated[
        float | None,
        typer.Option(help="Scale to this share of peak throughput. Default: as measured, or 0.8."),
    ] = None,
    size_scv: Annotated[
        float | None, typer.Option(help="SCV of sizes when no log gives them. Default: 4.")
    ] = None,
    decimal: Annotated[
        Text, typer.Option(metavar="MARK", help="point or comma, if a file leaves it in doubt.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Keep only these rows; VALUE may be LOW..HIGH. Repeatable."
        ),
    ] = None,
    skip_bad_rows: Annotated[
        bool,
        typer.Option("--skip-bad-rows", help="Leave out unreadable rows, up to 5%, and name them."),
    ] = False,
    sheet: Annotated[
        Text, typer.Option(metavar="NAME", help="The sheet, if a workbook has several tables.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The scenario file; its plot goes beside it. Default: the input's name."),
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit a scenario to a measured curve, a request log or both, and recommend a static level.

    Example: sdlps fit --curve curve.csv --log requests.csv --size-column tokens --load 0.8

    With --memory, the server is a language model's, and a watermark is recommended too.
    """
    from sdlps_cli.fitting.figure import fit_picture
    from sdlps_cli.fitting.refusal import showing_refusals
    from sdlps_cli.fitting.summary import print_summary, summarise
    from sdlps_gym import InputError
    from sdlps_gym.fitting import fit_scenario
    from sdlps_gym.scenarios.scenario_file import trace_path, write_scenario
    from sdlps_gym.storage.files import refuse_existing, write_atomic

    if out is not None and out.suffix.lower() != ".toml":
        raise InputError(f"--out: must be a file name that ends in .toml, not {str(out)!r}")
    with showing_refusals():
        fit = fit_scenario(
            curve,
            log,
            name=out and out.stem,
            concurrency_column=concurrency_column,
            throughput_column=throughput_column,
            throughput_per=throughput_per,
            throughput_counts=throughput_counts,
            failures=failures,
            latency_column=latency_column,
            latency_unit=latency_unit,
            levels_from=levels_from,
            model=model,
            levels=levels,
            time_column=time_column,
            size_column=size_column,
            count_column=count_column,
            counts=counts,
            rate_per=rate_per,
            time_unit=time_unit,
            date_order=date_order,
            arrivals=arrivals,
            sizes=sizes,
            holdout=holdout,
            memory=memory,
            prompt_column=prompt_column,
            load=load,
            size_scv=size_scv,
            decimal=decimal,
            where=where,
            skip_bad_rows=skip_bad_rows,
            sheet=sheet,
        )
    out = out or Path(f"{fit.scenario.name}.toml")
    files = {"scenario": out, "plot": out.with_suffix(".png")}
    if fit.scenario.trace is not None:
        files["trace"] = trace_path(out)
    for path in files.values():
        if path.exists() and any(source and path.samefile(source) for source in (curve, log)):
            raise InputError(f"{path}: is an input, and would be replaced; choose another --out")
        refuse_existing(path, force)

    summary = summarise(fit) | {"files": {kind: str(path) for kind, path in files.items()}}
    static = summary["static"]
    picture = fit_picture(fit, static["limit"] if static["recommended"] else None)
    comment = "\n".join(["Written by sdlps fit.", *summary["warnings"], *summary["notes"]])
    write_scenario(fit.scenario, out, overwrite=force, comment=comment)
    write_atomic(files["plot"], picture, overwrite=force)

    for warning in summary["warnings"]:
        warn(warning)
    if as_json:
        print_json(summary)
    else:
        print_summary(summary)
