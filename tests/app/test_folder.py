import os
import sys

import pytest

from jaxvel import InputError
from jaxvel.app.runs.folder import OutputFolder, write_text

FILES = "a.txt", "b.txt"


def opened(path, files=FILES, *, overwrite=False, resume=False):
    return OutputFolder(path, "run", files, overwrite=overwrite, resume=resume)


def work(path, text, files=FILES, **flags):
    folder = opened(path, files, **flags)
    with folder.claimed({"data": text}):
        if folder.finished is None:
            folder.save(text)
            with folder.staging() as staged:
                for name in files:
                    write_text(staged / name, text)
                folder.publish({"text": text})


def contents(path):
    return {file.name: file.read_text() for file in path.iterdir()}


def test_results_are_replaced_only_when_asked_and_other_files_never(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    work(tmp_path, "old")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already holds a run; add --overwrite"):
        work(tmp_path, "new")
    with pytest.raises(InputError, match="begun with other data"):
        work(tmp_path, "new", resume=True)
    with pytest.raises(InputError, match=r"notes\.txt that is not from a jaxvel run"):
        work(tmp_path, "new", ["notes.txt"], overwrite=True)
    assert contents(tmp_path) == before
    work(tmp_path, "new", ["a.txt"], overwrite=True)
    after = contents(tmp_path)
    del after["summary.json"]
    assert after == {"a.txt": "new", "notes.txt": "mine"}


@pytest.mark.parametrize("content", ['{"mine": 1}', "[", '{"format": "jaxvel-run", "version": 2}'])
def test_a_foreign_or_newer_summary_is_kept(tmp_path, content):
    (tmp_path / "summary.json").write_text(content)
    with pytest.raises(InputError, match=r"not jaxvel's|upgrade"):
        work(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == {"summary.json": content}


@pytest.mark.parametrize("moves", range(8))
def test_a_break_at_any_rename_leaves_no_mixed_run(tmp_path, monkeypatch, moves):
    work(tmp_path, "old")
    left, replace = iter(range(moves)), os.replace

    def failing(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(KeyboardInterrupt):
            work(tmp_path, "new", overwrite=True)
    found = contents(tmp_path)
    assert "summary.json" not in found or found["a.txt"] == found["b.txt"] == "old"
    work(tmp_path, "new", overwrite=True, resume=True)
    found = contents(tmp_path)
    assert '"text": "new"' in found.pop("summary.json")
    assert found == {"a.txt": "new", "b.txt": "new"}


def test_only_saved_work_counts_as_unfinished(tmp_path):
    with opened(tmp_path).claimed({}):
        pass
    with (folder := opened(tmp_path)).claimed({}):
        folder.save([0.1 + 0.2])
    with pytest.raises(InputError, match="--resume"):
        opened(tmp_path)
    with (folder := opened(tmp_path, resume=True)).claimed({}):
        assert folder.state == [0.1 + 0.2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs file locks")
def test_two_runs_cannot_share_a_folder(tmp_path):
    with opened(tmp_path).claimed({}), pytest.raises(InputError, match="another jaxvel"):
        work(tmp_path, "new", overwrite=True)
