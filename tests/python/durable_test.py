"""leasekv-server with --data_dir, as an operator meets it."""

import json
import os
import re
import shutil
import socket
import urllib.request

import pytest
from support import PATIENCE, ROOT, Process, Server, refusal, store


def snapshot(folder):
    paths = [folder, *folder.rglob("*")]
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("durable")


@pytest.fixture(scope="module")
def server(folder):
    (folder / "data" / "lost+found").mkdir(parents=True)
    with Server(f"--data_dir={folder}/data", f"--backup_dir={folder}/backups") as server:
        yield server


@pytest.mark.parametrize(
    "files, words",
    [
        ({"notes.txt": "mine"}, "is not leasekv's"),
        ({"CURRENT": "MANIFEST-000005\n"}, "is not leasekv's"),
        ({"FORMAT": "something else"}, "is not leasekv's"),
        ({"FORMAT": "leasekv data format 1x"}, "is not leasekv's"),
        ({"FORMAT": ""}, "is not leasekv's"),
        ({"FORMAT": "leasekv data format 2\n"}, "upgrade leasekv-server"),
        ({"FORMAT": "leasekv data format 1\n"}, "restore a backup"),
    ],
)
def test_a_foreign_newer_or_gutted_directory_is_refused_untouched(tmp_path, files, words):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    before = snapshot(tmp_path)
    assert words in refusal(f"--data_dir={tmp_path}")
    assert snapshot(tmp_path) == before


def test_bad_flags_are_refused_with_the_cure(server, folder, tmp_path):
    new = f"--data_dir={tmp_path}/new"
    assert "in use by another server" in refusal(f"--data_dir={folder}/data")
    assert "No such file" in refusal(f"--data_dir={tmp_path}/a/b")
    assert "Not a directory" in refusal(f"--data_dir={__file__}")
    assert "data_dir is empty" in refusal("--data_dir=")
    assert "needs --data_dir" in refusal("--sync=always")
    assert "always or everysec" in refusal(new, "--sync=never")
    assert "from 16MiB" in refusal(new, "--disk_memory=1MiB")
    assert "within --data_dir" in refusal(new, f"--backup_dir={tmp_path}/new/backups")
    assert not list(tmp_path.iterdir())


def test_a_backup_under_load_is_of_one_moment_and_a_server_starts_from_it(server, folder):
    # Each key is written after the one before it, so a copy of one moment has no gap.
    writer = f"for ((i = 0; ; ++i)); do leasekv-cli --server={server.address} set n$i $i; done"
    with Process("bash", "-c", writer) as load:
        load.wait_until(lambda: server.cli("exists", "n5").returncode == 0)
        name = server.cli("backup").stdout.strip()
    assert re.fullmatch(r"\d{8}T\d{6}Z", name)
    assert server.cli("set", "after", "the backup").returncode == 0
    with Server(f"--data_dir={folder}/backups/{name}") as restored:
        keys = restored.cli("keys").stdout.split()
        assert len(keys) > 5 and set(keys) == {f"n{i}" for i in range(len(keys))}
        assert restored.cli("flush").returncode == 0
    assert server.cli("get", "n5").stdout == "5"


def test_a_backup_goes_only_in_the_operators_folder(server, folder):
    assert server.cli("backup", "first").returncode == 0
    (folder / "backups" / "link").symlink_to(folder / "elsewhere")
    before = snapshot(folder / "backups" / "first"), sorted(folder.glob("*"))
    for name in ["../out", f"{folder}/out", "a/b", ".", "..", ".hidden", "", "é", "x" * 201]:
        assert "cannot name a backup" in server.cli("backup", name).stderr
    for name in ["first", "link"]:
        assert "use another name" in server.cli("backup", name).stderr
    assert (snapshot(folder / "backups" / "first"), sorted(folder.glob("*"))) == before


def test_a_backup_needs_a_store_a_folder_and_the_admin_token(tmp_path):
    (tmp_path / "admin").write_text("secret")
    admin = f"--auth_token_file={tmp_path}/admin"
    with Server() as cache, Server(
        f"--data_dir={tmp_path}/data", f"--admin_token_file={tmp_path}/admin"
    ) as server:
        assert "start it with --data_dir" in cache.cli("backup").stderr
        assert "needs the admin token" in server.cli("backup").stderr
        assert "start it with --backup_dir" in server.cli("backup", admin).stderr


def test_the_memcached_port_finds_keys_on_disk_and_reports_damage(tmp_path):
    flags = f"--data_dir={tmp_path}", "--memcached_port=0", "--metrics_port=0"
    keys = b"get", b"add", b"replace", b"append", b"incr", b"touch", b"delete", b"meta"
    with Server(*flags) as server, server.memcached() as port:
        port.exchange(*(store(key, b"5") for key in keys), store(b"large", bytes(range(256)) * 999))
        version = port.exchange(b"mg meta c\r\n").split()[1]
        server.process.kill()
    with Server(*flags) as server, server.memcached() as port:
        for request, reply in [
            (b"get none get\r\n", b"VALUE get 0 1\r\n5\r\nEND"),
            (store(b"add", b"6", b"add"), b"NOT_STORED"),
            (store(b"replace", b"6", b"replace"), b"STORED"),
            (store(b"append", b"6", b"append") + b"mg append v\r\n", b"STORED\r\nVA 2\r\n56"),
            (b"incr incr 2\r\n", b"7"),
            (b"touch touch 100\r\nmg touch t\r\n", b"TOUCHED\r\nHD t100"),
            (b"delete delete\r\ndelete delete\r\n", b"DELETED\r\nNOT_FOUND"),
            (b"flush_all 10\r\n", b"CLIENT_ERROR a restart would forget a delayed flush_all"),
            (b"mg meta c\r\n", b"HD " + version),
        ]:
            assert port.exchange(request) == reply + b"\r\n"
    (blob,) = tmp_path.glob("rocksdb/*.blob")
    blob.write_bytes(blob.read_bytes().replace(b"ABC", b"ABD"))
    with Server(*flags) as server, server.memcached() as port:
        replies = port.exchange(b"get get large add\r\nget incr\r\n")
        assert re.fullmatch(
            rb"VALUE get 0 1\r\n5\r\nSERVER_ERROR .*restore a backup\r\n"
            rb"VALUE incr 0 1\r\n7\r\nEND\r\n",
            replies,
        )
        assert server.cli("get", "large").returncode == 2
        assert "Corruption" in server.log()
        url = f"http://127.0.0.1:{server.port_of('metrics')}/metrics"
        assert b"\nleasekv_disk_errors_total 2\n" in urllib.request.urlopen(url).read()


@pytest.fixture
def killed(tmp_path):
    """The directory of a killed server, with 20 keys in its log, and that log."""
    with Server(f"--data_dir={tmp_path}", "--memcached_port=0") as server:
        with server.memcached() as port:
            port.exchange(*(store(b"k%d" % number, b"v" * 3000) for number in range(20)))
        server.process.kill()
    return tmp_path, max(tmp_path.glob("rocksdb/*.log"))


@pytest.mark.parametrize("pattern", ["*.log", "MANIFEST-*"])
def test_garbage_after_the_last_sync_is_no_reason_to_refuse(killed, pattern):
    folder, _ = killed
    with max(folder.glob(f"rocksdb/{pattern}")).open("ab") as file:
        file.write(b"torn\x08\x00\x01" * 5000)
    with Server(f"--data_dir={folder}") as server:
        assert len(server.cli("keys").stdout.split()) == 20


def test_a_synced_log_that_is_cut_short_is_refused_untouched(killed):
    folder, log = killed
    os.truncate(log, 30000)
    before = snapshot(folder)
    assert re.search("were synced.*restore a backup", refusal(f"--data_dir={folder}"))
    assert snapshot(folder) == before


def test_recovery_extends_the_service_managers_timeout(killed, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("notify") / "socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(path)
        manager.settimeout(PATIENCE)
        with Server(f"--data_dir={killed[0]}", env={**os.environ, "NOTIFY_SOCKET": path}):
            states = set(iter(lambda: manager.recv(100), b"READY=1"))
        assert states == {b"EXTEND_TIMEOUT_USEC=90000000"}
        assert manager.recv(100) == b"STOPPING=1"


@pytest.mark.parametrize("fixture", sorted((ROOT / "tests/fixtures").glob("format-*/")))
def test_every_released_format_opens_whole(fixture, tmp_path):
    expected = json.loads(fixture.with_suffix(".json").read_text())
    with Server(f"--data_dir={shutil.copytree(fixture, tmp_path / 'data')}") as server:
        assert server.cli("keys").stdout.split() == sorted(expected)
        for key, record in expected.items():
            assert server.cli("get", key).stdout == record["text"] * record["times"]
            info = json.loads(server.cli("info", key, "--json").stdout)
            assert (info["version"], info["flags"]) == (record["version"], record["flags"])
