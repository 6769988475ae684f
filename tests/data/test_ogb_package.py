import subprocess
import sys


def test_importing_ogb_starts_no_version_check(tmp_path):
    # This stands in for the package that would ask PyPI.
    (tmp_path / "outdated.py").write_text("def check_outdated(*_): print('checked')")
    code = "from dgtp_launch.data.named.ogb_package import import_ogb\n"
    code += "print(import_ogb('version').check_outdated)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "None\n"
