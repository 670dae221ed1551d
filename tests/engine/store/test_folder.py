"""The folder back end: its lock, its token and its temporary files."""

import contextlib
import errno
import os
import pickle
import shutil

import pytest

from mcengine.engine.store.backends import claim, staged_files
from mcengine.engine.store.backends.opening import open_storage
from mcengine.errors import InputError, RunError
from tests.engine.toy import files_of

posix_only = pytest.mark.skipif(os.name != "posix", reason="it makes links, or moves a folder that is in use")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "x.zarr"


@pytest.fixture
def no_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


def leave_temporary(folder, run):
    """As a worker does that is killed while it writes."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f".{run}.{'0' * 16}.tmp"
    path.write_bytes(b"half")
    return path


def test_a_worker_writes_and_reads_and_no_file_changes_folder(folder, monkeypatch):
    renames, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (renames.append(paths), replace(*paths)))
    items = {"top": b"1", "a/b/c.0": b"2", "a/b/c.1": b""}
    with open_storage(folder).claim() as writer:
        staging = pickle.loads(pickle.dumps(writer.staging))
        staging.write(items)
        assert list(staging.source().get_many([*items, "absent"])) == [*items.values(), None]
    assert [os.path.dirname(old) == os.path.dirname(new) for old, new in renames] == [True] * 3
    assert files_of(folder) == items
    with pytest.raises(FileNotFoundError):
        staging.source()


@posix_only
def test_a_look_alike_path_is_neither_read_nor_touched(folder, tmp_path):
    with open_storage(folder).claim() as writer:
        folder.rename(tmp_path / "real")
        folder.mkdir()
        os.utime(folder, ns=(0, 0))
        for use in (writer.staging.source, lambda: writer.staging.write({"key": b"x", "a/b": b"x"})):
            with pytest.raises(FileNotFoundError):
                use()
        assert folder.stat().st_mtime_ns == 0


@pytest.mark.parametrize("key", ["a/old", "a/new/deep"])
def test_a_worker_that_stalls_at_any_step_while_another_run_begins_writes_nothing(folder, no_locks, monkeypatch, key):
    for stall in range(100):
        shutil.rmtree(folder, ignore_errors=True)
        with open_storage(folder).claim() as old, contextlib.ExitStack() as later, monkeypatch.context() as patch:
            old.put({"a/old": b"first"})
            steps = []

            def stalling(step, steps=steps, stall=stall, later=later, patch=patch):
                def stalled(*arguments):
                    steps.append(step)
                    if len(steps) > stall:
                        patch.undo()
                        later.enter_context(open_storage(folder).claim()).put({key: b"new"})
                    return step(*arguments)

                return stalled

            for name in ("check_token", "_create", "_make_folders"):
                patch.setattr(staged_files, name, stalling(getattr(staged_files, name)))
            patch.setattr(os, "replace", stalling(os.replace))
            with contextlib.suppress(FileNotFoundError):
                old.staging.write({key: b"late"})
                assert len(steps) == stall
                break
            found = {name: data for name, data in files_of(folder).items() if not name.startswith(".claim")}
            assert found == {"a/old": b"first", key: b"new"}
    assert 4 <= stall < 99


@posix_only
def test_temporary_files_are_not_listed_and_do_not_outlast_their_run(folder, tmp_path):
    storage = open_storage(folder)
    with storage.claim() as writer:
        writer.put({"a/zarr.json": b"{}", "a/.mine.tmp": b"x"})
        (folder / "a").rename(tmp_path / "other-disk")
        (folder / "a").symlink_to(tmp_path / "other-disk")
        (folder / "a/circle").symlink_to(folder / "a")
        left = [leave_temporary(place, writer.staging.run) for place in (folder, folder / "a", folder / "a/b")]
        assert storage.children() == ["a"]
        assert storage.children("a/b") == []
    assert not any(path.exists() for path in left)
    assert sorted(os.listdir(folder / "a")) == [".mine.tmp", "b", "circle", "zarr.json"]


def test_a_dead_runs_files_are_swept_even_if_the_first_sweep_is_cut_short(folder, monkeypatch):
    (folder / ".claim" / ("d" * 32)).mkdir(parents=True)
    (folder / ".claim" / ("d" * 32) / "token").touch()
    left = leave_temporary(folder / "a", "d" * 32)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(claim, "sweep", interrupt)
        with open_storage(folder).claim():
            pass
    with open_storage(folder).claim():
        assert not left.exists()
    assert os.listdir(folder) == ["a"]


def test_the_staging_folder_of_an_older_mcengine_is_removed(folder):
    staging = folder / ".claim" / ("e" * 32)
    staging.mkdir(parents=True)
    (staging / "0123").write_bytes(b"about to be renamed")
    with open_storage(folder).claim():
        assert not list(folder.rglob("0123"))
        assert not staging.exists()


def test_a_write_that_fails_leaves_no_file(folder):
    with open_storage(folder).claim() as writer:
        writer.put({"a/b": b"x"})
        with pytest.raises((IsADirectoryError, PermissionError)):
            writer.put({"a": b"x"})
        assert sorted(os.listdir(folder)) == [".claim", "a"]


def test_the_holder_is_named_with_its_note_only_while_it_lives(folder):
    storage = open_storage(folder)
    with storage.claim() as writer:
        writer.put({"key": b"x"})
        writer.note("nearly there")
        assert storage.holder().startswith(f"process {os.getpid()} on ")
        with pytest.raises(InputError, match=r"Another run \(process .*nearly there"), storage.claim():
            pass
        writer.put({"key": b"still mine"})
    assert storage.holder() is None


def test_a_run_of_the_first_release_and_one_of_this_keep_each_other_out(folder):
    fcntl, storage = pytest.importorskip("fcntl"), open_storage(folder)
    with storage.claim() as writer, open(folder / ".claim/lock", "rb") as lock:
        writer.put({"key": b"x"})
        with pytest.raises(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    (folder / ".claim").mkdir()
    with open(folder / ".claim/lock", "wb", buffering=0) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        lock.write(b"process 7 on there")
        with pytest.raises(InputError, match=r"Another run \(process 7 on there\)"), storage.claim():
            pass


def test_without_locks_the_newer_run_wins_and_the_older_leaves_it_alone(folder, no_locks):
    storage = open_storage(folder)
    with contextlib.ExitStack() as older:
        old = older.enter_context(storage.claim())
        with storage.claim() as new:
            new.put({"key": b"new"})
            for late in (lambda: old.put({"key": b"old"}), lambda: old.delete_many(["key"])):
                with pytest.raises(RunError, match="taken it over"):
                    late()
            writing = leave_temporary(folder, new.staging.run)
            older.close()
            assert writing.exists()
            new.put({"more": b"new"})
    assert files_of(folder) == {"key": b"new", "more": b"new"}


def test_keys_are_deleted_in_bulk(folder):
    with open_storage(folder).claim() as writer:
        writer.put(dict.fromkeys(["a/1", "a/2", "b"], b"x"))
        writer.delete_many(iter(["a/1", "absent/1", "b"]))
    assert files_of(folder) == {"a/2": b"x"}


def test_a_claim_outlasts_another_run_that_removes_the_empty_folder(folder, monkeypatch):
    lock = claim._lock

    def after_the_other_has_left(claims, name):
        folder.rmdir()
        return lock(claims, name)

    monkeypatch.setattr(claim, "_lock", after_the_other_has_left)
    with open_storage(folder).claim() as writer:
        writer.put({"a": b"1"})
    assert (folder / "a").read_bytes() == b"1"
