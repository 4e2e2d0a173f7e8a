"""The token that writes need, and how a command finds it."""

import stat
from contextlib import closing

import pytest
from fake_controller import CONFIG, TOKEN, VIDEO, Controller

from fairmeter import InputError
from fairmeter.controller.service._access import ApiAddress, find_controller

NO_TOKEN = {"Authorization": ""}


@pytest.fixture
def api(tmp_path):
    with closing(Controller(tmp_path)) as controller:
        yield controller


def test_by_default_every_write_needs_the_token_and_no_read_does(api):
    before = api.snapshot()
    for path, methods in api.get("/openapi.json")["paths"].items():
        for method in methods:
            reply = api.request(method.upper(), path.replace("{name}", "backup"), {"name": "none"}, NO_TOKEN)
            assert (reply.status_code == 401) == (method != "get"), (method, path)
    assert "state folder" in api.ask("PUT", "/policy", {"name": "none"}, NO_TOKEN)[1]["error"]
    assert api.ask("GET", "/flows", None, {**NO_TOKEN, "Host": "127.0.0.1.example.org"})[0] == 403
    assert api.snapshot() == before
    assert api.ask("PUT", "/policy", {"name": "none"}, find_controller(api.path).headers)[0] == 200


def test_the_token_is_private_and_outlasts_a_restart_unless_it_was_exposed(api):
    def restart():
        api.close()
        api.start()
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        return api.credentials

    file = api.config.state / "token"
    first = api.credentials
    assert restart() == first
    file.chmod(0o644)
    assert restart() != first
    assert api.ask("POST", "/flows", VIDEO, first)[0] == 401


def test_going_without_a_token_is_an_explicit_setting(tmp_path):
    with closing(Controller(tmp_path, CONFIG + "http: {require_token: false}")) as api:
        assert api.credentials == {} and api.ask("POST", "/flows", VIDEO)[0] == 201
        assert api.ask("DELETE", "/flows/video", None, {"Host": "127.0.0.1.example.org"})[0] == 403
        assert any("every user of this machine" in warning for warning in api.service.desired.warnings)
        with pytest.raises(InputError, match="needs a token_file"):
            api.reload(CONFIG + "http: {require_token: false, listen: '0.0.0.0:8080'}")
        with pytest.raises(InputError, match="require_token: cannot be false beside a token_file"):
            api.reload(CONFIG + "http: {require_token: false, token_file: token}")
        api.reload(CONFIG)
        assert api.ask("DELETE", "/flows/video")[0] == 401
        assert api.ask("DELETE", "/flows/video", None, find_controller(api.path).headers)[0] == 200


def test_a_command_finds_the_address_and_the_token(tmp_path):
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG)
    assert find_controller() == find_controller(config) == ApiAddress("http://127.0.0.1:8080")
    (tmp_path / "token").write_text(TOKEN)
    config.write_text(CONFIG + "http: {listen: '[::]:8443', token_file: token, tls: {certificate: a.pem, key: a.key}}")
    found = find_controller(config)
    assert found == ApiAddress("https://[::1]:8443", TOKEN, str(tmp_path / "a.pem")) and TOKEN not in repr(found)
