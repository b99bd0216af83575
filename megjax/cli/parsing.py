"""Making a command of a function and its flags."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args, get_origin

import click

from ..numerics import InputError
from ..workflows.flags import Bits, Flag
from ..workflows.settings import Settings

_DEFAULTS = {field.name: field.default for field in fields(Settings)}


class _Command(click.Command):
    """It calls its function with the flags that were given, as the settings that they stand for."""

    flags: Sequence[Flag] = ()

    def invoke(self, ctx: click.Context) -> Any:
        settings: dict[str, Any] = {}
        for flag in self.flags:
            value = ctx.params.pop(flag.key)
            if value is None or value is False or value == ():
                continue
            try:
                value = flag.convert(list(value) if get_origin(flag.kind) is list else value)
            except ValueError as error:
                raise InputError(f"{flag.name} {error}") from None
            if flag.target in settings:  # Two flags may add to one list.
                value = settings[flag.target] + value
            settings[flag.target] = value
        assert self.callback is not None
        try:
            return self.callback(**ctx.params, **settings)
        except KeyboardInterrupt:
            ctx.exit(130)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        panels = {flag.key: flag.panel for flag in self.flags}
        records: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                records.setdefault(panels.get(str(parameter.name), "Options"), []).append(record)
        for title, rows in records.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def command(
    *flags: Flag, argument: str = "", several: bool = False, required: Sequence[str] = ("--out",)
) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command that takes these flags, and one path or `several` as its `argument`."""

    def make(function: Callable[..., None]) -> click.Command:
        parameters: list[click.Parameter] = [_option(x, x.name in required) for x in flags]
        if argument:
            count = -1 if several else 1
            parameters.append(click.Argument([argument], type=Path, nargs=count, required=True))
        name, text = function.__name__, function.__doc__
        made = _Command(name, params=parameters, callback=function, help=text)
        made.flags = flags
        return made

    return make


def _option(flag: Flag, required: bool) -> click.Option:
    repeated = get_origin(flag.kind) is list
    kind = get_args(flag.kind)[0] if repeated else flag.kind
    if kind is Bits:
        kind = bits
    elif flag.least is not None:
        kind = click.IntRange(min=flag.least)
    default = _DEFAULTS.get(flag.key)
    return click.Option(
        [flag.name, *flag.aliases, flag.key],
        type=get_args(kind) or kind,
        is_flag=True if kind is bool else None,  # False would make the value optional.
        multiple=repeated,
        required=required,
        metavar=flag.metavar,
        help=flag.help + (f" [default: {default}]" if default else ""),
    )


def bits(text: str) -> int:
    return int(text, 10 if text.isdecimal() else 0)
