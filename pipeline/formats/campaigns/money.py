"""Amounts as people type them, to and from exact micros."""

import re
import unicodedata
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.formats.campaigns.faults import CellError

MICROS = 1_000_000

_CODES = """
    AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR JPY KES KRW MXN MYR NGN
    NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR
"""
CURRENCY_CODES = tuple(_CODES.split())
_SIGNS = "$£¥€₹₽₩₺₪₫₴₦₱฿"
_WORDS = r"euros?|dollars?|kr\.?|zł|Kč|Ft|lei|Fr\.?|Rs\.?|Rp|\u0440\u0443\u0431\.?|円|元"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\$|[{_SIGNS}]|{'|'.join(CURRENCY_CODES)}|{_WORDS})"
_AMOUNT = re.compile(rf"\+? ?(?:{_CURRENCY} ?){{0,2}}(.*?)(?:[.,]-)?(?: ?{_CURRENCY}){{0,2}}", re.I | re.S)

_BARE_NUMBER = re.compile(r"[-+\d\s.,'\u2019_eE]+")


def _notation(decimal_mark: str, thousands_marks: str) -> re.Pattern[str]:
    """The pattern of an amount with these marks. Digits are grouped in threes, or as in India: 1,50,000."""
    mark = f"[{thousands_marks}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    return re.compile(rf"(?=.?\d)({grouped}|\d*)(?:[{decimal_mark}](\d*))?(?:[eE]([+-]?\d{{1,3}}))?", re.A)


_NOTATIONS = {"point": _notation(".", ", '\u2019_"), "comma": _notation(",", ". '\u2019")}


@lru_cache(maxsize=1 << 16)
def _readings(text: str) -> dict[str, Fraction]:
    """The amount under each decimal mark with which the text makes sense."""
    amount = len(text) <= 80 and _AMOUNT.fullmatch(unicodedata.normalize("NFKC", text))
    readings = {}
    for mark, notation in _NOTATIONS.items():
        if amount and (match := notation.fullmatch(amount[1])):
            whole, fraction, exponent = match.groups("")
            digits, power = int(re.sub(r"\D", "", whole) + fraction), int(exponent or 0) - len(fraction)
            readings[mark] = Fraction(digits * 10**power) if power >= 0 else Fraction(digits, 10**-power)
    return readings


def currency_sign(text: str) -> str | None:
    return next((character for character in text if character in _SIGNS), None)


class MoneyReader:
    """Reads a file's amounts. For `1,500`, --decimal decides, or else the file's unambiguous amounts."""

    def __init__(self, texts: Iterable[str], option: str | None, favours_point: bool) -> None:
        self._option = option
        self._favours_point = favours_point
        self._seen = {mark for readings in map(_readings, texts) if len(readings) == 1 for mark in readings}

    def read(self, text: str, *, is_number: bool = False) -> int:
        readings = _readings(text)
        if not readings or (is_number and "point" not in readings):
            if re.search(r"^\D*[-\u2212(]\D*\d|\d-$", text[:80]):
                raise CellError("is negative.")
            raise CellError("is not an amount of money, such as 1500.00.")
        micros = readings["point" if is_number else self._mark(text, readings)] * MICROS
        if micros > MAX_BUDGET_MICROS:
            raise CellError(f"is over the limit of {MAX_BUDGET_MICROS // MICROS:,}.")
        if micros.denominator != 1:
            raise CellError("is finer than a micro. Round it to 6 decimal places.")
        return int(micros)

    def read_count(self, text: str, *, is_number: bool = False) -> int | None:
        """A whole number with no currency, or else None. The mark in `5,000` or `5.000` is for thousands."""
        readings = _readings(text) if _BARE_NUMBER.fullmatch(text) else {}
        if is_number:
            readings = {mark: number for mark, number in readings.items() if mark == "point"}
        return max((int(number) for number in readings.values() if number.denominator == 1), default=None)

    def _mark(self, text: str, readings: dict[str, Fraction]) -> str:
        if self._option in readings:
            return self._option
        if len(readings) == 1:
            (mark,) = readings
            # An export must apply even where DUALPACE_DECIMAL is comma.
            if self._option and not (mark == "point" and self._favours_point):
                raise CellError(f"has a decimal {mark}, but --decimal is {self._option}.")
            return mark
        if readings["point"] == readings["comma"]:
            return "point"
        marks = self._seen | ({"point"} if self._favours_point and "," not in text else set())
        if len(marks) == 1:
            return marks.pop()
        point, comma = (format_money(int(readings[mark] * MICROS)) for mark in ("point", "comma"))
        raise CellError(
            f"is ambiguous: it is {point} with --decimal point, and {comma} with --decimal comma. Give one."
        )


def format_money(micros: int) -> str:
    """Write an amount exactly, with two decimals or more. `1.234` gains a 0, as it could mean thousands."""
    whole, fraction = divmod(abs(micros), MICROS)
    decimals = f"{fraction:06d}".rstrip("0").ljust(2, "0")
    if len(decimals) == 3 and 0 < whole < 1000:
        decimals += "0"
    return f"{'-' if micros < 0 else ''}{whole}.{decimals}"
