"""Shows in --help what each option takes, in place of the name of its Python type."""

from pathlib import Path
from typing import Any, get_args

from typer.core import TyperCommand, TyperGroup, TyperOption

_BY_TYPE = {int: "N", float: "NUMBER", Path: "PATH"}
_TIMES = "slot margin sounding_period sounding_delay timing_drift ack_delay delay jitter period"
_BY_NAME = {
    **dict.fromkeys([*_TIMES.split(), "timing_offset", "calibration_period", "time_limit"], "TIME"),
    **dict.fromkeys(("snr", "sinr", "csi_error", "sounding_noise"), "DB"),
    **dict.fromkeys(("listen", "connect", "metrics"), "ADDRESS"),
    **dict.fromkeys(("loss", "reorder", "block_errors"), "FRACTION"),
    "option": "NAME=VALUE",
    "sweep": "NAME=VALUES",
    **dict.fromkeys(("predictor", "scheduler"), "MODULE:NAME"),
    **dict.fromkeys(("phase_drift", "phase_walk", "phase_error"), "DEGREES"),
    "clock_offset": "PPB",
    "lock_loss": "STATION,TIMES",
    "serving": "STATIONS",
    "srs": "FORMAT",
    "tdd": "PATTERN",
}


def _placeholder(name: str, annotation: Any) -> str:
    """As in `--power POWER`, unless the name or the type says more."""
    declared = get_args(annotation)[0]
    typed = [_BY_TYPE[kind] for kind in get_args(declared) or [declared] if kind in _BY_TYPE]
    return _BY_NAME.get(name) or (typed[0] if typed else name.rpartition("_")[2].upper())


def _with_placeholders(parameters: list[Any], callback: Any) -> list[Any]:
    for option in parameters:
        if isinstance(option, TyperOption) and (name := option.name):
            option.metavar = (
                "" if option.is_flag else _placeholder(name, callback.__annotations__[name])
            )
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_placeholders(super().get_params(ctx), self.callback)


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_placeholders(super().get_params(ctx), self.callback)
