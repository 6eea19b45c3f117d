"""Bytes become text."""

import random

import pytest

from xr_wenkf.io.text import read_text

WESTERN = ["°C", "µg/m³", "Zürich", "São Paulo", "Tromsø", "€", "±0.5", "‰", "ÅÄÖ", "ß"]
OTHERS = ["Łódź", "Москва", "東京", "Αθήνα", "encoding: cp1252"]


def table(chance, words):
    """A table of 0 to 300 rows, which is nearly all numbers."""
    separator = chance.choice(",;\t| ")
    rows = [["lat", "lon", f"t ({chance.choice(words)})"]]
    for _ in range(chance.choice([0, 1, 2, 5, 50, 300])):
        numbers = [f"{chance.uniform(-90, 90):.{chance.randrange(4)}f}" for _ in range(2)]
        rows.append([*numbers, chance.choice(words + ["1"] * 20)])
    return "\n".join(map(separator.join, rows)) + chance.choice(["", "\n"])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_table_comes_back_as_it_was_saved(tmp_path, encoding):
    chance = random.Random(0)
    for _ in range(200):
        text = table(chance, WESTERN if encoding == "cp1252" else WESTERN + OTHERS)
        newline = chance.choice(["\n", "\r\n", "\r"])
        (tmp_path / "a.csv").write_text(text, encoding=encoding, newline=newline)
        assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize(
    ("contents", "encoding", "message"),
    [
        ("Zürich".encode("cp850"), None, "not Unicode or Windows-1252 text.*option encoding"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", None, "not Unicode or.*option encoding"),
        (b"lat,lon\n1\x00,2", None, "not Unicode or.*option encoding"),
        ("Zürich".encode("cp1252"), "utf-8", "not utf-8 text.*option encoding"),
        ("Nice".encode("utf-16"), "cp1252", "not cp1252 text"),
        (b"Nice", "klingon", "Unknown encoding 'klingon'"),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, contents, encoding, message):
    (tmp_path / "a.csv").write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "a.csv", encoding)
