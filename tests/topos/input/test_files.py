"""Files are decoded as Excel and Windows save them, however short they are, and errors carry their place."""

import pytest

from fairmeter import InputError
from fairmeter.topos import load_scenario
from fairmeter.topos._input._files import MissingFileError, read_text

WESTERN_NAMES = [
    *("Zürich", "São Paulo", "Genève", "Malmö", "Århus", "Besançon", "A Coruña", "Tromsø", "Gießen", "Reykjavík"),
    *("Île-de-France", "ÉÈÊË", "Œuvre", "O’Hare", "€", "µ", "ñ", "a–b", "Šibenik", "Þórshöfn"),
]
OTHER_NAMES = ["Győr", "Łódź", "Москва", "Αθήνα", "東", "東京", "a→b", "→→→", "Huế", "🙂", "תל אביב", "Ã©"]
TEMPLATES = ["{}", "{},b", "from,to\n{},b\n", "from;to;bw\n" + "a;b;1,5\n" * 1000 + "{};b;2\n"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.filterwarnings("error")
def test_unicode_is_read_without_a_warning(tmp_path, encoding):
    mark = "" if encoding.startswith("utf-8") else "\ufeff"
    path = tmp_path / "x.csv"
    for name in ["a", *WESTERN_NAMES, *OTHER_NAMES]:
        for template in TEMPLATES:
            text = template.format(name)
            path.write_bytes((mark + text).encode(encoding))
            assert read_text(path) == text


@pytest.mark.parametrize("name", WESTERN_NAMES)
def test_windows_1252_is_read_with_a_warning(tmp_path, name):
    path = tmp_path / "x.csv"
    for template in TEMPLATES:
        text = template.format(name)
        path.write_bytes(text.encode("cp1252"))
        with pytest.warns(UserWarning, match="read as Windows-1252"):
            assert read_text(path) == text


@pytest.mark.parametrize(
    ("data", "garbled"),
    [("from,to\nZürich,b\n".encode() + b"b,c\xe9", "ZÃ"), ("from,to\nОмск,b".encode("cp1251"), "Îìñê")],
)
def test_a_warning_shows_the_first_word_that_may_be_garbled(links, data, garbled):
    assert (
        links(data).warnings[0].startswith(f"x.csv:2: this is not UTF-8, so it is read as Windows-1252; if '{garbled}")
    )


@pytest.mark.parametrize(
    ("name", "text", "line", "place"),
    [
        ("x.yaml", "topology:\n  links:\n  - {from: a, to: b, capacity: 0}", 3, ("topology", "links", 0, "capacity")),
        ("x.yaml", "topology: {source: ring}\noptions:\n  maxmin: {nope: 1}", 3, ("options", "maxmin", "nope")),
        ("x.json", '{"nodes": [{"id": 1},\n{"id": 1}]}', 2, ("nodes", 1)),
        ("x.csv", "from,to,capacity\na,b,0", 2, ("capacity",)),
        ("x.gml", "graph [\nnode [ ] ]", 2, ()),
    ],
)
def test_an_error_carries_its_place(links, name, text, line, place):
    with pytest.raises(InputError) as caught:
        links(text, name)
    assert (caught.value.file, caught.value.line, caught.value.place) == (name, line, place)
    assert name not in caught.value.cause


@pytest.mark.parametrize("text", ["topology: {source: absent.gml}", "topology: {source: ring}\nflows: absent.csv"])
def test_a_missing_file_raises_a_subclass(links, text):
    with pytest.raises(MissingFileError):
        load_scenario("absent.yaml")
    with pytest.raises(MissingFileError, match="absent"):
        links(text, "x.yaml")
