"""`--dashboard` of `run` and `mn`, and `fairmeter status` on what they serve."""

import json
import re
import socket
import subprocess
from contextlib import contextmanager

import httpx
import pytest
from browsers import chromium
from click.testing import CliRunner
from playwright.sync_api import expect
from support import FAIRMETER, wait_for

from fairmeter.cli import main

NAMES = ['<img src=x onerror="window.injected=1">', '<a href="/x">link</a> &amp;', "[bold red]x[/] %{y}"]


@contextmanager
def serving(*arguments):
    """Start a command with `--dashboard`, and yield its process and the URL that it prints."""
    command = [FAIRMETER, *arguments, "--dashboard"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            url = next(found[1] for line in process.stdout if (found := re.match(r"dashboard: (\S+)", line)))
            assert url.startswith("http://127.0.0.1:")
            yield process, url
        finally:
            process.kill()


def get(url, **headers):
    return httpx.get(url, headers=headers, trust_env=False, timeout=60)


def status(*arguments):
    return CliRunner().invoke(main, ["status", *arguments])


@pytest.mark.lab
@pytest.mark.parametrize("clock", ["real", pytest.param("virtual", marks=pytest.mark.needs_guest)])
def test_a_run_serves_the_page_with_names_as_text_until_it_ends(tmp_path, clock):
    flows = [{"name": name, "src": "a", "dst": "b", "group": name} for name in NAMES]
    scenario = tmp_path / "odd.json"
    scenario.write_text(json.dumps({"topology": {"links": [{"from": "a", "to": "b", "capacity": 6}]}, "flows": flows}))
    options = "--clock", clock, "--duration", "3000", "--out", tmp_path / "out"
    with chromium() as browser, serving("run", scenario, *options) as (process, url):
        page = browser.new_page()
        page.goto(url)
        expect(page.locator("#flows td.delivered")).to_have_text(
            [re.compile(r"1\.9[5-9]|2\.0[01]")] * 3, timeout=90_000
        )
        page.click("#flows tbody button")
        expect(page.locator("#flow-name")).to_have_text(NAMES[0])
        assert page.locator("#flows tbody button").all_text_contents() == NAMES
        assert page.locator("#group-chart .legendtext").all_text_contents()[1:] == NAMES[1:]
        assert page.locator("main img, main a").count() == 0 and page.evaluate("window.injected") is None
        assert all(name in status(url).output for name in NAMES)

        assert get(url + "live", Host="a.test").status_code == get(url, Origin="null").status_code == 403
        assert httpx.put(url + "policy", trust_env=False).status_code == 404
        process.terminate()
        assert "wrote" in process.communicate(timeout=60)[0]
        expect(page.locator("#state")).to_have_text("Not live", timeout=20_000)


@pytest.mark.lab
@pytest.mark.parametrize("kernel", ["host", pytest.param("guest", marks=pytest.mark.needs_guest)])
def test_mn_serves_the_flows_that_its_prompt_adds(kernel):
    with serving("mn", "--kernel", kernel, "--topo", "single,2", "--link", "tc,bw=10") as (process, url):
        print("flow add h1 h2 demand=2M", file=process.stdin, flush=True)
        [flow] = wait_for(lambda: [f for f in get(url + "live").json().get("flows", ()) if f["allocated_mbps"]], 90)
        assert (flow["src"], flow["allocated_mbps"]) == ("h1", 2)
        assert [node["name"] for node in get(url + "live?charts=1").json()["nodes"] if node["position"]] == [
            "s1",
            "h1",
            "h2",
        ]
        process.communicate("exit\n", timeout=60)
        assert process.returncode == 0


def test_status_explains_a_bad_address_and_a_controller_that_is_not_there(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = status(f"http://127.0.0.1:{unused.getsockname()[1]}")
    assert result.exit_code == 1 and "no controller answers" in result.output
    for address in ("ftp://127.0.0.1", "http://127.0.0.1:port", str(tmp_path / "missing.yaml")):
        assert status(address).exit_code == 2
