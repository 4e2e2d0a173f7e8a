"""A store that is deleted under a running controller, or is left behind by a renamed configuration."""

import fcntl
import re
import shlex
import shutil
import subprocess
from contextlib import closing

import pytest
from click.testing import CliRunner
from fake_controller import CONFIG, VIDEO, Controller, udp_flow

from fairmeter import PrerequisiteError
from fairmeter.cli import main
from fairmeter.controller.service._access import find_controller
from fairmeter.controller.service._store import Store


@pytest.fixture
def api(tmp_path):
    with closing(Controller(tmp_path)) as controller:
        assert controller.ask("POST", "/flows", VIDEO)[0] == 201
        yield controller


def controller_command(*arguments):
    result = CliRunner().invoke(main, ["controller", *map(str, arguments)])
    return result.exit_code, result.output


def is_locked(folder):
    with (folder / "lock").open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@pytest.mark.parametrize("gone", ["", "state.json", "lock", "token"])
def test_what_is_deleted_is_restored_and_no_second_controller_gets_in(api, caplog, gone):
    folder = api.config.state
    (folder / gone).rename(folder.with_name("trash"))
    with pytest.raises(PrerequisiteError, match="another controller is using it"):
        Store(folder)
    api.service.maintain_store()
    assert api.stored_flows() == ["video"] and is_locked(folder)
    assert find_controller(api.path).headers == api.credentials
    assert f"restored {gone or 'state.json, token, lock'} in {folder}" in caplog.text


@pytest.mark.parametrize("text", ["", '{"format": 1}'], ids=["emptied", "replaced by an older one"])
def test_so_is_a_state_that_is_overwritten(api, caplog, text):
    (api.config.state / "state.json").write_text(text)
    api.service.maintain_store()
    assert api.stored_flows() == ["video"] and "restored state.json" in caplog.text


def test_a_write_restores_the_store_too(api):
    shutil.rmtree(api.config.state)
    assert api.ask("POST", "/flows", udp_flow(1))[0] == 201
    assert api.stored_flows() == ["video", "f1"] and is_locked(api.config.state)


def test_writes_are_refused_while_a_controller_in_another_namespace_has_taken_the_folder(api):
    folder = api.config.state
    shutil.rmtree(folder)
    folder.mkdir()
    with (folder / "lock").open("w") as theirs:
        fcntl.flock(theirs, fcntl.LOCK_EX)
        assert api.ask("POST", "/flows", udp_flow(1))[0] == 507
        assert "another controller" in api.get("/health")["store_error"] and api.stored_flows() == []
    api.service.maintain_store()
    assert api.stored_flows() == ["video"]


def test_a_renamed_configuration_is_refused_with_a_cure_that_works(api):
    api.close()
    renamed = api.path.rename(api.path.with_name("my lab.yaml"))
    status, output = controller_command("--check", renamed)
    assert status == 2 and "net.state holds what the API set" in output and "add `state: my lab.state`" in output
    subprocess.run(shlex.split(re.search("run `(.*?)`", output)[1]), check=True)
    status, output = controller_command("--check", renamed)
    assert status == 0 and "It would change nothing" in output


def test_a_neighbouring_store_is_not_taken_for_a_mislaid_one(api):
    other = api.path.with_name("other.yaml")
    other.write_text(CONFIG)
    assert controller_command("--check", other)[0] == 0  # the store still has its own configuration
    api.path.unlink()
    for text in (CONFIG + "state: other.state", CONFIG.replace('dpid: "0', 'dpid: "f')):
        other.write_text(text)
        assert controller_command("--check", other)[0] == 0


@pytest.mark.parametrize("new_store", [True, False])
def test_flows_on_the_switches_that_a_new_store_lacks_are_reported(api, tmp_path, caplog, new_store):
    api.close()
    if new_store:
        api.config.state.rename(tmp_path / "elsewhere")
    api.start()
    warnings = api.get("/health")["warnings"]
    assert ["had 1 of an earlier controller's flows" in warning for warning in warnings] == (
        [True] if new_store else []
    )
    assert set(warnings) <= set(caplog.messages)
