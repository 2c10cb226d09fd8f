"""``sdlps fit``: from measurements to a scenario file, a plot and a recommended level."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli.console import ForceOption, JsonOption, print_json, warn


def _option(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def _curve(metavar: str, help: str) -> Any:
    return _option("The curve (a load test)", metavar, help)


def _log(metavar: str, help: str) -> Any:
    return _option("The request log", metavar, help)


def _tokens(metavar: str, help: str) -> Any:
    return _option("A language model", metavar, help)


Text = str | None


def command(
    curve: Annotated[Path | None, _curve("FILE", "A table of throughput by concurrency.")] = None,
    concurrency_column: Annotated[
        Text, _curve("NAME", "The requests in flight. Default: detected.")
    ] = None,
    throughput_column: Annotated[Text, _curve("NAME", "The throughput. Default: detected.")] = None,
    throughput_per: Annotated[
        Text, _curve("UNIT", "Throughput's unit of time. Default: from the heading, or s.")
    ] = None,
    throughput_counts: Annotated[
        Text,
        _curve(
            "WHAT",
            "What throughput counts: requests, or work (in the unit of the sizes). Default: "
            "from the heading.",
        ),
    ] = None,
    failures: Annotated[
        Text,
        _curve(
            "HOW",
            "Whether throughput counts failed requests: included or excluded. Default: detected.",
        ),
    ] = None,
    latency_column: Annotated[Text, _curve("NAME", "The mean latency. Default: detected.")] = None,
    latency_unit: Annotated[
        Text,
        _curve("UNIT", "Latency's unit of time. Default: from the heading, or by Little's law."),
    ] = None,
    levels_from: Annotated[
        Text,
        _curve(
            "WHAT",
            "Take the concurrency from its column, or from latency times throughput (Little's "
            "law): column or latency. Default: the two must agree.",
        ),
    ] = None,
    model: Annotated[
        Text,
        _curve(
            "NAME",
            "usl (the Universal Scalability Law), interpolate, or auto (default): usl if it "
            "fits the points.",
        ),
    ] = None,
    levels: Annotated[
        int | None,
        _curve(
            "N",
            "The scenario's highest concurrency limit. Default: past the peak and the "
            "measurements.",
        ),
    ] = None,
    log: Annotated[
        Path | None, _log("FILE", "A table of requests, or of their counts per interval.")
    ] = None,
    time_column: Annotated[Text, _log("NAME", "The arrival times. Default: detected.")] = None,
    size_column: Annotated[
        Text, _log("NAME", "Each request's work, such as tokens or CPU time; not its latency.")
    ] = None,
    count_column: Annotated[
        Text, _log("NAME", "If each row is an interval: its count, total or rate of requests.")
    ] = None,
    counts: Annotated[
        Text,
        _log(
            "KIND",
            "What --count-column holds: interval (a count for each), total (cumulative) or "
            "rate. Default: detected.",
        ),
    ] = None,
    rate_per: Annotated[
        Text, _log("UNIT", "The unit of time of a column of rates. Default: from the heading.")
    ] = None,
    time_unit: Annotated[
        Text, _log("UNIT", "The unit of numeric times: ns, us, ms, s, min, h or d.")
    ] = None,
    date_order: Annotated[
        Text, _log("ORDER", "For dates like 01/02/2024: day-first or month-first.")
    ] = None,
    arrivals: Annotated[
        Text,
        _log("HOW", "replay (default) repeats the log's arrivals; renewal fits a renewal process."),
    ] = None,
    sizes: Annotated[
        Text,
        _log(
            "HOW",
            "Job sizes: replay (default), resampled (default with renewal arrivals) or fitted.",
        ),
    ] = None,
    holdout: Annotated[
        float | None,
        _log("SHARE", "The share at the log's end that is held out for evaluation. Default: 0.3."),
    ] = None,
    memory: Annotated[
        float | None,
        _tokens(
            "TOKENS", "The size of the KV cache. --curve is then the output of llama-batched-bench."
        ),
    ] = None,
    prompt_column: Annotated[
        Text, _tokens("NAME", "The log's prompt tokens. Default: detected.")
    ] = None,
    load: Annotated[
        float | None,
        typer.Option(
            help="Scale the arrivals to this share of peak throughput. Default: as measured, or "
            "0.8."
        ),
    ] = None,
    size_scv: Annotated[
        float | None,
        typer.Option(
            help="Job sizes' variance over their squared mean (SCV), if no log gives sizes. "
            "Default: 4."
        ),
    ] = None,
    decimal: Annotated[
        Text,
        typer.Option(
            metavar="MARK", help="The decimal mark, if a file leaves it in doubt: point or comma."
        ),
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
        typer.Option(
            help="The TOML file to write; its plot goes beside it. Default: the input's name."
        ),
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit a scenario to a load test, a request log or both, and recommend a concurrency limit.

    Example: sdlps fit --curve curve.csv --log requests.csv --size-column tokens --load 0.8

    With --memory it fits a language model's server, and also recommends a memory watermark.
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
