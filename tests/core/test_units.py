import pytest

from fairmeter import InputError
from fairmeter._units import parse_rate, parse_time


@pytest.mark.parametrize("text", [10, "10", "10M", "10Mbps", "10 Mbit/s", "1e7 bit/s", "0.01G", "10000 kbit"])
def test_spellings_of_one_rate(text):
    assert parse_rate(text) == 10


@pytest.mark.parametrize("text", [0.002, "2ms", "2000 us", "2e-3 s"])
def test_spellings_of_one_time(text):
    assert parse_time(text) == 0.002


@pytest.mark.parametrize("text", ["10 MB/s", "10MBps", "2ms", "-1", "nan", "inf", "1e999", "", True, [1]])
def test_bad_rates(text):
    with pytest.raises(InputError):
        parse_rate(text)


@pytest.mark.parametrize(
    "text", ["1500,5", "1 500,5", "1\u202f500.5\xa0Mbit/s", "1'500.5", "1,5005 GBit/s", "１５００.５"]
)
def test_rates_as_other_countries_write_them(text):
    assert parse_rate(text) == 1500.5


@pytest.mark.parametrize("text", ["1,500", "1,2,3", "1 0"])
def test_unclear_numbers(text):
    with pytest.raises(InputError):
        parse_rate(text)
