"""What `tc` prints about qdiscs is read, even where it is not quite JSON."""

import pytest

from fairmeter import RunError
from fairmeter.system.tc import parse_qdiscs

HTB = '{"kind":"htb","handle":"1:","dev":"a","root":true,"options":{"r2q":10},"bytes":5,"packets":1,"drops":0,"qlen":0}'
HFSC = '{"kind":"hfsc","handle":"5:","dev":"b","options":{default 1 },"bytes":70,"packets":2,"drops":3,"qlen":4}'


def test_a_qdisc_with_broken_options_loses_only_those():
    before, broken, after = parse_qdiscs(f"[{HTB},{HFSC},{HTB}]\n")
    assert [before] == [after] == parse_qdiscs(f"[{HTB}]")
    counters = {"bytes": 70, "packets": 2, "drops": 3, "qlen": 4}
    assert broken == {"kind": "hfsc", "handle": "5:", "dev": "b", "options": {}, **counters}


def test_other_text_is_an_error():
    with pytest.raises(RunError, match="cannot be read"):
        parse_qdiscs("qdisc htb 1: root")
