"""Building and keeping the guest kernel. A small tree with a makefile stands in for Linux's source."""

import logging
import os
import shutil
import signal
import subprocess
import tarfile
from pathlib import Path

import pytest
from support import ROOT, descendants, is_running, wait_for

from fairmeter import PrerequisiteError
from fairmeter.lab._guest import _build, _cache, _recipe
from fairmeter.lab._guest._cache import KERNEL_VARIABLE, SOURCE_VARIABLE, find_image, guest_obstacle, require_image
from fairmeter.lab._guest._recipe import guest_has
from fairmeter.lab._machine._doctor import _check_guest
from fairmeter.system.user_cache import other_writer

pytestmark = pytest.mark.skipif(os.uname().machine != "x86_64", reason="there is no guest kernel for this processor")
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

BUILD_GUEST = ROOT / "scripts" / "build-guest"
MAKEFILE = """
allnoconfig:
\t@cp $(KCONFIG_ALLCONFIG) .config
linux:
\t@echo '  CC      init/main.o'; echo built >> {folder}/builds
\t@{step}
\t@cat arch/um/include/linux/time-internal.h > linux
"""
EDITED_FILES = {
    "arch/um/include/linux/time-internal.h": "#define TIMER_MULTIPLIER 256\n",
    "arch/um/kernel/skas/syscall.c": "void handle_syscall(\nif (IS_ERR_VALUE(ret) && um_udelay(1);\nout:\n",
    "arch/um/kernel/skas/mmu.c": "",
    "arch/um/kernel/trap.c": "int handle_page_fault(\n} while (!pte_present(*pte));\n",
    "arch/um/kernel/time.c": "",
    "arch/um/kernel/process.c": "void interrupt_end(void)\n{\n}\n",
    "drivers/char/random.c": (
        "static void _get_random_bytes(void *buf, size_t len)\n\tfirst_block_len = min_t\nif  (!crng_ready()) {\t\\\n"
        "\t/*\n\t * Immediately overwrite the ChaCha key"
    ),
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """The folder of the kernels, in an empty cache."""
    monkeypatch.delenv(KERNEL_VARIABLE, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "fairmeter" / "kernels"


@pytest.fixture
def make_source(tmp_path, monkeypatch):
    """A function that packs a source whose build runs one shell command, and has it be the source to use."""

    def make(step="true", version="6.1", files=EDITED_FILES):
        tree = tmp_path / "tree"
        for name, text in {**files, "Makefile": MAKEFILE.format(folder=tmp_path, step=step)}.items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_text(text)
        archive = tmp_path / f"linux-source-{version}.tar.xz"
        with tarfile.open(archive, "w:xz") as packed:
            packed.add(tree, "linux-source")
        shutil.rmtree(tree)
        monkeypatch.setenv(SOURCE_VARIABLE, str(archive))
        return archive

    return make


def start_build():
    return subprocess.Popen([BUILD_GUEST], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_it_is_built_once_with_progress_and_edits(make_source, cache, tmp_path, monkeypatch, caplog):
    make_source()
    monkeypatch.setattr(_build, "_PROGRESS_INTERVAL", 0)
    caplog.set_level(logging.INFO, "fairmeter.progress")
    assert (find_image(), guest_obstacle()) == (None, "")
    image = require_image()
    assert image == require_image() == find_image()
    assert image.read_text() == "#define TIMER_MULTIPLIER 4\n"
    assert (tmp_path / "builds").read_text() == "built\n"
    assert sorted(os.listdir(cache)) == [image.parent.name, "lock"]
    assert "a few minutes" in caplog.messages[0] and caplog.messages[1].endswith("%")


def test_another_source_or_other_options_are_another_kernel(make_source, tmp_path, monkeypatch):
    make_source()
    first = require_image()
    make_source(version="6.12")
    second = require_image()
    (tmp_path / "config").write_text(f"{_recipe.CONFIG.read_text()}CONFIG_MPTCP=y\n")
    monkeypatch.setattr(_recipe, "CONFIG", tmp_path / "config")
    assert len({first, second, require_image()}) == 3


def test_the_oldest_source_is_built_unless_another_is_and_a_kernel_outlives_it(make_source, tmp_path, monkeypatch):
    ancient, old, new = (make_source(version=version) for version in ("4.19", "6.8.0", "6.12"))
    from_new = require_image()
    monkeypatch.delenv(SOURCE_VARIABLE)
    monkeypatch.setattr(_cache, "_SOURCES", tmp_path)
    assert _cache._sources() == [old, new]
    assert find_image() == from_new
    for archive in (ancient, old, new):
        archive.unlink()
    assert find_image() == from_new


def test_two_at_once_build_one(make_source, tmp_path):
    make_source(f"until [ -e {tmp_path}/go ]; do sleep 0.05; done")
    first = start_build()
    wait_for((tmp_path / "builds").exists)
    second = start_build()
    assert "waiting for another process" in second.stderr.readline()
    (tmp_path / "go").touch()
    assert first.communicate()[0] == second.communicate()[0] == f"{find_image()}\n"
    assert (tmp_path / "builds").read_text() == "built\n"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_build_leaves_no_process_and_no_file(make_source, cache, tmp_path, number):
    make_source(f"test -e {tmp_path}/go || sleep 100")
    build = start_build()
    wait_for((tmp_path / "builds").exists)
    processes = descendants(build.pid)
    build.send_signal(number)
    assert "Traceback" not in build.communicate()[1]
    wait_for(lambda: not any(map(is_running, processes)) and os.listdir(cache) == ["lock"])
    (tmp_path / "go").touch()
    (cache / f"{_build.SCRATCH_PREFIX}before-a-power-cut").mkdir()
    image = require_image()
    assert sorted(os.listdir(cache)) == [image.parent.name, "lock"]


@needs_root
@pytest.mark.parametrize(
    ("size", "step", "message"),
    [
        ("2G", "mount -o remount,size=1M {tmp}/cache && head -c 2M /dev/zero > object", "is full"),
        ("64k", "head -c 1M /dev/zero >> arch/um/include/linux/time-internal.h", "No space left on device"),
    ],
    ids=["while compiling", "while keeping"],
)
def test_a_full_disk_is_named_and_leaves_nothing(make_source, cache, tmp_path, size, step, message):
    make_source(step.format(tmp=tmp_path))
    (tmp_path / "cache").mkdir()
    script = f'mount -t tmpfs -o size={size},mode=755 tmpfs {tmp_path}/cache; "$0"; ls -A {cache}'
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script, BUILD_GUEST], capture_output=True, text=True)
    assert done.stdout == "lock\n"
    assert done.stderr.splitlines()[-1].startswith("error: cannot build the guest kernel") and message in done.stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"step": "echo 'a.c:1: fatal error: b.h: No such file' >&2; false"}, "a.c:1: fatal error: b.h"),
        ({"files": dict.fromkeys(EDITED_FILES, "")}, r"\.[ch] is not as in Linux 6.1"),
    ],
)
def test_a_failed_build_names_its_cause(make_source, cache, source, message):
    archive = make_source(**source)
    with pytest.raises(PrerequisiteError, match=f"cannot build the guest kernel from {archive}: .*{message}"):
        require_image()
    assert os.listdir(cache) == ["lock"]


def test_what_is_missing_is_named_before_any_build(make_source, tmp_path, monkeypatch):
    make_source().write_text("not an archive")
    with pytest.raises(PrerequisiteError, match="tar: "):
        require_image()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "linux-source-6.1.tar.xz"))
    assert "set XDG_CACHE_HOME" in guest_obstacle()
    monkeypatch.setenv(SOURCE_VARIABLE, str(tmp_path / "absent"))
    assert f"{SOURCE_VARIABLE} names no file" in guest_obstacle()
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "apt install make gcc flex bison bc`" in guest_obstacle()
    monkeypatch.setenv(KERNEL_VARIABLE, str(tmp_path))
    assert f"{KERNEL_VARIABLE} names no program" in guest_obstacle()


def test_a_home_with_a_space_works(make_source, tmp_path, monkeypatch):
    make_source("pwd | grep -v ' '")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    assert require_image().is_relative_to(tmp_path / "my cache")


@needs_root
@pytest.mark.parametrize("change", [lambda path: path.chmod(0o775), lambda path: os.chown(path, 4321, 0)])
def test_root_runs_no_kernel_that_another_user_could_have_written(make_source, tmp_path, monkeypatch, change):
    archive = make_source()
    image = require_image()
    for part in (image, image.parent, tmp_path / "cache"):
        change(part)
        assert find_image() is None and other_writer(image) == part
        with monkeypatch.context() as patch:
            patch.setenv(KERNEL_VARIABLE, str(image))
            assert find_image() is None and f"another user can write {part}" in guest_obstacle()
    assert _cache._kernels_folder() == Path("~root/.cache/fairmeter/kernels").expanduser().resolve()
    change(archive)
    assert f"another user can write {archive}" in guest_obstacle()


def test_doctor_does_not_wait_for_a_build(make_source, tmp_path):
    make_source()
    assert "the first run that needs it builds it" in _check_guest(required=False).remedy
    assert not (tmp_path / "builds").exists()


def test_what_the_guest_has_is_known_before_it_is_built():
    assert all(map(guest_has, ["sch_netem", "sch_fq_codel", "sch_cake", "tcp_dctcp", "tcp_highspeed", "openvswitch"]))
    assert not any(map(guest_has, ["sch_nosuch", "tcp_nosuch", "tcp_BBR"]))
