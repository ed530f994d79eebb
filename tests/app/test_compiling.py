import os

from jaxvel.app.compiling import prune


def test_a_full_cache_loses_the_programs_that_were_used_longest_ago(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for k in range(10):
        (path := tmp_path / f"{k}-cache").write_bytes(bytes(100))
        os.utime(path, (1e9 + (k or 99), 1e9 + k))  # the oldest was read last
    prune(tmp_path, 1000)
    assert len(list(tmp_path.iterdir())) == 11
    prune(tmp_path, 500)
    kept = sorted(path.name for path in tmp_path.iterdir())
    assert kept == ["0-cache", "7-cache", "8-cache", "9-cache", "notes.txt"]
