"""Quantities as people write them: 500us, 30 dBm, 1,5 W."""

import math
import re

_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\s\d]*)")
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{MICRO SIGN}": "u", "\u03bc": "u"})
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_WATTS = {"": 1.0, "W": 1.0, "w": 1.0, "mW": 1e3, "mw": 1e3, "uW": 1e6, "nW": 1e9, "pW": 1e12}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SPEEDS = {"": 1.0, "m/s": 1.0, "km/h": 3.6, "kmh": 3.6}
_BITS_A_SECOND = {"": 1e6, "bit/s": 1.0, "kbit/s": 1e3, "mbit/s": 1e6, "gbit/s": 1e9}
_MOST_BITS_A_SECOND = 1e12
_DEGREES = ("deg", "degree", "degrees", "\N{DEGREE SIGN}")
_PPB, _MOST_PPB = {"": 1.0, "ppb": 1.0, "ppm": 1e3}, 1e5
_DECIBEL_WATTS = {"dbm": -30.0, "dbw": 0.0}


def _split(name: str, value: object, example: str) -> tuple[float, str]:
    text = str(value).translate(_TYPOGRAPHY).strip()
    match = _QUANTITY.fullmatch(text)
    if not match or not math.isfinite(number := float(match[1].replace(",", "."))):
        raise ValueError(f"{name} must be a finite number, such as {example}, got {value!r}")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"{name} is ambiguous as {value!r}: use a decimal point, and no commas")
    return number, match[2]


def listed(name: str, text: str, plain_unit: str) -> list[str]:
    """The values between commas. A number without a unit is in `plain_unit`.

    In 30,30,30dBm the unit reads as if it were everyone's, so such a list is refused.
    """
    parts = [part.strip() for part in text.split(",")]
    matches = [m for part in parts if (m := _QUANTITY.fullmatch(part.translate(_TYPOGRAPHY)))]
    others = [m[2] for m in matches if m[2] and m[2].lower() != plain_unit.lower()]
    in_decibels = any(unit.lower() in _DECIBEL_WATTS for unit in others)
    for match in matches:
        if others and not match[2] and (in_decibels or float(match[1]) != 0):
            raise ValueError(
                f"{name} gives a unit to only some of {text!r}; write {match[1]}{others[0]} or "
                f"{match[1]}{plain_unit}, and likewise for each value"
            )
    return parts


def seconds(name: str, value: object, least: float = 1e-9, most: float = 60) -> float:
    number, unit = _split(name, value, "500us or 0.0005")
    if unit.lower() not in _SECONDS or not least <= number / _SECONDS[unit.lower()] <= most:
        raise ValueError(
            f"{name} must be from {least:g} to {most:g} s, such as 500us or 1ms, got {value!r}"
        )
    return number / _SECONDS[unit.lower()]


def watts(name: str, value: object) -> float:
    number, unit = _split(name, value, "30dBm or 1W")
    if unit.lower() in _DECIBEL_WATTS:
        return ratio(name, number + _DECIBEL_WATTS[unit.lower()])
    if unit not in _WATTS or number < 0:
        raise ValueError(f"{name} must be in dBm, dBW, W or mW, and not below 0 W, got {value!r}")
    return number / _WATTS[unit]


def hertz(name: str, value: object) -> float:
    number, unit = _split(name, value, "20MHz")
    if unit.lower() not in _HERTZ or number <= 0:
        raise ValueError(f"{name} must be positive, in Hz, kHz, MHz or GHz, got {value!r}")
    return number * _HERTZ[unit.lower()]


def metres_a_second(name: str, value: object) -> float:
    number, unit = _split(name, value, "1.5 or 30km/h")
    if unit.lower() not in _SPEEDS or number < 0:
        raise ValueError(f"{name} must be in m/s or km/h, and not negative, got {value!r}")
    return number / _SPEEDS[unit.lower()]


def bits_a_second(name: str, value: object) -> float:
    """A plain number is in Mbit/s."""
    number, unit = _split(name, value, "20Mbit/s")
    scale = _BITS_A_SECOND.get(unit.lower().replace("bps", "bit/s"))
    if scale is None or "B" in unit or not 0 <= number * scale <= _MOST_BITS_A_SECOND:
        raise ValueError(f"{name} must be from 0 to 1000 Gbit/s, such as 20Mbit/s, got {value!r}")
    return number * scale


def fraction(name: str, value: object) -> float:
    """A fraction strictly between 0 and 1, which may be written as a percentage."""
    number, unit = _split(name, value, "0.1 or 10%")
    if unit not in ("", "%") or not 0 < number < (100 if unit else 1):
        raise ValueError(f"{name} must be between 0 and 1, such as 0.1 or 10%, got {value!r}")
    return number / (100 if unit else 1)


def plain(name: str, value: object) -> float:
    """One number of a list, without a unit and not negative."""
    number, unit = _split(name, value, "2")
    if unit or number < 0:
        raise ValueError(f"{name} must be numbers that are not negative, got {value!r}")
    return number


def degrees(name: str, value: object, most: float = 360) -> float:
    number, unit = _split(name, value, "10 or 10deg")
    if unit.lower() not in ("", *_DEGREES) or not 0 <= number <= most:
        raise ValueError(f"{name} must be from 0 to {most:g} degrees, got {value!r}")
    return number


def phase_error(name: str, value: object) -> float:
    """In radians. A plain number could be either, so only 0 may go without its unit."""
    number, unit = _split(name, value, '"10deg"')
    if number != 0 and unit.lower() not in _DEGREES:
        raise ValueError(f'{name} must be in degrees with the unit, such as "10deg", got {value!r}')
    return math.radians(degrees(name, value))


def parts_per_billion(name: str, value: object) -> float:
    number, unit = _split(name, value, "2ppb")
    if unit.lower() not in _PPB or not 0 <= number * _PPB[unit.lower()] <= _MOST_PPB:
        raise ValueError(f"{name} must be from 0 to 100 ppm, such as 2ppb, got {value!r}")
    return number * _PPB[unit.lower()]


def positive(name: str, value: object, example: str) -> float:
    number, unit = _split(name, value, example)
    if unit or number <= 0:
        raise ValueError(f"{name} must be a positive number, such as {example}, got {value!r}")
    return number


def ratio(name: str, decibels: object) -> float:
    """The power ratio that a number of decibels stands for."""
    number, unit = _split(name, decibels, "20 or 20dB")
    if unit.lower() not in ("", "db") or abs(number) > 400:
        raise ValueError(f"{name} must be from -400 to 400 dB, got {decibels!r}")
    return float(10 ** (number / 10))
