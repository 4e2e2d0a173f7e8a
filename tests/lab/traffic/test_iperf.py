import pytest

from fairmeter.lab._traffic._iperf import parse_interval


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("[  5]   0.50-1.00   sec   129 KBytes  2108 Kbits/sec  0.011 ms  45/136 (33%)  ", (0.5, 1, 91000)),
        ("[  5]   0.50-1.00   sec  0.00 Bytes  0.00 Kbits/sec  0.001 ms  0/0 (0%)  ", (0.5, 1, 0)),
        ("[  5]   1.00-1.50   sec  9.77 KBytes   160 Kbits/sec  0.2 ms  -2/8 (-25%)  ", (1, 1.5, 10000)),
        ("[  5] 100.00-100.50 sec   610 KBytes  10000 Kbits/sec                  ", (100, 100.5, 625000)),
        ("[  5]   0.00-1.00   sec   192 KBytes  1572 Kbits/sec  0.001 ms  0/6 (0%)  receiver", None),
        ("[  5]   0.00-1.00   sec   192 KBytes  1572 Kbits/sec                  receiver", None),
        ("[ ID] Interval           Transfer     Bitrate         Jitter    Lost/Total Datagrams", None),
    ],
)
def test_receiver_lines(line, expected):
    assert parse_interval(line, 1000) == expected
