import pytest
from support import ROOT, python

DEMOS = sorted(path.name for path in (ROOT / "demos").glob("*.py") if path.name != "common.py")


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", DEMOS)
def test_each_demo_passes_its_own_checks(tmp_path, name, ranks):
    done = python(ROOT / "demos" / name, "--small", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Checked:" in done.stdout
