"""`--capture`, read back by tcpdump."""

import json
import re
import subprocess

import pytest
from support import command, one_link

from fairmeter import InputError, Result
from fairmeter.lab import Capture, Experiment, Settings


def read(path):
    with path.open("rb") as file:
        return subprocess.run(
            ["tcpdump", "-n", "-r", "-"], stdin=file, capture_output=True, text=True, check=True
        ).stdout


@pytest.mark.lab
def test_flows_and_links_with_headers_only_and_a_limit(tmp_path):
    scenario = one_link({"demand": 0.3, "name": "../a b"}, {"protocol": "tcp"}, capacity=3)
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_dict()))
    wanted = "--capture", "../a b", "--capture", "f2", "--capture", "b-a", "--capture-limit", "250kB"
    done = command("run", tmp_path / "s.json", "--duration", 3, "--out", tmp_path, *wanted)
    assert done.returncode == 0, done.stderr
    files = {path.stem: path for path in (tmp_path / "capture").iterdir()}
    assert len(files) == 5 and sum(path.stat().st_size for path in files.values()) <= 250_000
    assert "the capture ends early, at 50,000 bytes" in " ".join(Result.load(tmp_path).notes)

    sent, arrived = (read(files[f"flow-..-a-b-{end}"]).splitlines() for end in ("sender", "receiver"))
    assert all("UDP" in line for line in sent)
    assert files["flow-..-a-b-receiver"].stat().st_size == 24 + len(arrived) * (16 + 42)
    assert re.search(r"Flags \[P?\.\], seq", read(files["flow-f2-receiver"]))
    assert re.search(r"Flags \[\.\], ack", read(files["flow-f2-sender"]))
    assert "UDP" in read(files["link-b-a"]) and "Flags" in read(files["link-b-a"])


@pytest.mark.lab
def test_whole_packets(tmp_path):
    capture = Capture(["f1"], payload=True)
    with Experiment(one_link({"offer": 1}), Settings(duration=1, source="builtin"), capture=capture) as experiment:
        flow = experiment.finish()["f1"]
    for path in experiment.save_captures(tmp_path):
        packets = len(read(path).splitlines())
        assert packets > 50 and path.stat().st_size == 24 + packets * (16 + flow.frame_bytes)


def test_what_is_not_there_is_refused_before_anything_is_built():
    with pytest.raises(InputError, match="no flow or link is called f11; did you mean f1"):
        Experiment(one_link({}), capture=Capture(["f11"]))
    with pytest.raises(InputError, match="limit must be from"):
        Capture(["f1"], limit=10)
