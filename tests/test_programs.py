"""Programs as users write them. Each ran on the release that its folder names, and still has to.

They are never edited: one that fails shows a broken promise, which the library has to mend.
"""

import hashlib
import runpy
from pathlib import Path
from unittest import mock

import pytest

from tnlayers.compress._modules import _registry

FOLDER = Path(__file__).parent / "programs"
PROGRAMS = sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.glob("*/*.py"))


@pytest.mark.usefixtures("own_formats")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PROGRAMS)
def test_it_still_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(_registry.CUSTOM):
        runpy.run_path(str(FOLDER / name), run_name="__main__")  # Its own assertions are the test.


def test_none_was_edited_or_removed():
    """A new program gets a line in `SHA256SUMS`, as `sha256sum` prints it."""
    lines = (FOLDER / "SHA256SUMS").read_text().splitlines()
    found = {
        name: hashlib.sha256((FOLDER / name).read_text().encode()).hexdigest() for name in PROGRAMS
    }
    assert found == dict(line.split()[::-1] for line in lines)
