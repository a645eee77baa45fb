from pathlib import Path

import pytest

from bioecon import InputError
from bioecon.output import files


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(InputError, match="No space"):
        files.write_whole(tmp_path / "out.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
