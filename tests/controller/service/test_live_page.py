"""The live page in a real browser, and `fairmeter status`, on real bridges with traffic."""

import json
import re
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest
from browsers import chromium
from deployment import CONFIG, Deployment
from playwright.sync_api import expect
from support import wait_for

pytestmark = pytest.mark.lab
PACED_UDP = [sys.executable, "-S", str(Path(__file__).parents[2] / "paced_udp.py")]
URL = "http://127.0.0.1:8080/"
TOKEN = "a-token-of-some-length"
DETOUR = """\
  - {name: s3, dpid: 3}
links:
  - {from: s1, from_port: 11, to: s3, to_port: 1, capacity: 4}
  - {from: s3, from_port: 2, to: s2, to_port: 11, capacity: 4}
"""
expect.set_options(timeout=20_000)


@pytest.fixture
def config(tmp_path):
    """The example's network, with a slower way round by s3, and a token for every request."""
    (tmp_path / "secret").write_text(TOKEN)
    wiring = CONFIG.partition("flows:")[0].replace("links:\n", DETOUR)
    path = tmp_path / "net.yaml"
    path.write_text(wiring + "http: {token_file: secret}\n")
    return path


@pytest.fixture
def net(config):
    with closing(Deployment()) as deployment:
        deployment.add_bridge("s3", "fail_mode=secure protocols=OpenFlow13")
        deployment.add_link("s1", 11, "s3", 1)
        deployment.add_link("s3", 2, "s2", 11)
        deployment.point("s3", "tcp:127.0.0.1:6653")
        deployment.start(config, None, {"Authorization": f"Bearer {TOKEN}"})
        wait_for(lambda: deployment.ask("GET", "/health")[0] == 200)
        yield deployment


@pytest.fixture
def page(net):
    """A page beside the controller. An error in its script, or a request to anywhere else, fails the test."""
    incidents = []
    with chromium(netns_of=net.pid) as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.on("pageerror", lambda error: incidents.append(error))
        page.on("request", lambda request: URL in request.url or incidents.append(request.url))
        yield page
    assert not incidents


def test_the_page_sees_a_flow_arrive_a_link_fail_the_rates_follow_and_the_controller_go(net, config, page):
    def shows_delivered(mbps):
        text = page.locator("#flows td.delivered").text_content()
        return text != "-" and float(text) == pytest.approx(mbps, rel=0.02)

    page.goto(URL)
    for token, note in (("not-the-token", "refused"), (TOKEN, "")):
        page.fill("#token", token)
        page.press("#token", "Enter")
        expect(page.locator("#login-note")).to_contain_text(note)
    expect(page.locator("#state")).to_have_text("Healthy")
    expect(page.locator("#flows-note")).to_have_text("There are no flows.")

    assert net.ask("POST", "/flows", {"name": "video", "src": "h1", "dst": "h3", "minimum": 3, "group": "tv"})[0] == 201
    assert net.pings("h1", "10.0.0.3")
    net.spawn([*PACED_UDP, "receive", "5201"], "h3")
    net.spawn([*PACED_UDP, "send", "10.0.0.3", "5201", "6", "120"], "h1")
    expect(page.locator("#events")).to_contain_text("flow video arrived")
    wait_for(lambda: shows_delivered(6))
    page.click("#flows tbody button")
    expect(page.locator("#paths")).to_have_text("9.90 on s1 → s2")

    net.run("ip link set s1-s2 down")
    expect(page.locator("#state")).to_have_text("1 link down")
    expect(page.locator("#events")).to_contain_text("link s1 - s2 went down")
    expect(page.locator("#paths")).to_have_text("3.96 on s1 → s3 → s2")
    expect(page.locator("#reason")).to_contain_text("s3")
    wait_for(lambda: shows_delivered(3.96))
    expect(page.locator("#groups td.allocated")).to_have_text("3.96")
    charted = [rate for rate in page.evaluate("document.getElementById('flow-chart').data[0].y") if rate]
    assert max(charted) > 5.8 and min(charted) < 4.1

    code, text = net.command("status", str(config))
    assert code == 0 and "link s1 - s2 is down" in text and re.search(r"video +h1 +h3 +tv +3\.960 .* met", text), text
    assert json.loads(net.command("status", str(config), "--json")[1])["groups"][0]["name"] == "tv"
    assert net.command("status")[0] == 2  # it has no token

    net.stop(signal.SIGTERM)
    expect(page.locator("#gone")).to_contain_text("The controller does not answer")
    expect(page.locator("main")).to_be_hidden()
    code, text = net.command("status", str(config))
    assert code == 1 and "no controller answers" in text
