"""Past a limit, the refusal is clear and needs little memory."""

import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

from degrakit._io.reading import limits, read_panel
from degrakit.exceptions import DataError

UNDER_A_CAP = """
import resource, sys
import openpyxl
from degrakit._io.reading import read_panel
from degrakit.exceptions import DataError

with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        read_panel(path)
    except DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set the Linux way")
def test_refusals_fit_in_200_megabytes(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with (
        zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sharedStrings.xml", "w") as member,
    ):
        for _ in range(limits.MAX_UNPACKED_BYTES // 10**6 + 1):
            member.write(bytes(10**6))
    (tmp_path / "wide.csv").write_text("1," * 10**7)
    (tmp_path / "tall.csv").write_text("1\n" * (limits.MAX_ROWS + 1))
    (tmp_path / "sparse.csv").write_text("1," * (limits.MAX_COLUMNS - 1) + "\n1,2" * 10**5)
    expected = {
        "large.csv": f"{limits.MAX_FILE_BYTES:,} bytes",
        "packed.xlsx": f"{limits.MAX_UNPACKED_BYTES:,} bytes once unpacked",
        "wide.csv": f"{limits.MAX_COLUMNS:,} columns",
        "tall.csv": f"{limits.MAX_ROWS:,} rows",
        "sparse.csv": f"{limits.MAX_CELLS:,} cells",
    }
    command = [sys.executable, "-c", UNDER_A_CAP, *(str(tmp_path / name) for name in expected)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    for message, limit in zip(run.stdout.splitlines(), expected.values(), strict=True):
        assert f"limit of {limit}" in message


def test_the_widest_table_allowed_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 300)
    path = tmp_path / "wide.csv"

    def write(units):
        path.write_text(
            "time" + "".join(f",U{n}" for n in range(units)) + "\n0" + ",1" * units + "\n5" + ",2" * units
        )
        return path

    assert len(read_panel(write(299))[1]) == 598
    with pytest.raises(DataError, match="300 columns"):
        read_panel(write(300))


def test_a_workbook_cannot_define_xml_entities(tmp_path):
    book = openpyxl.Workbook()
    for row in (["unit", "time", "value"], ["A", 0, 1], ["A", 5, 2]):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new,
    ):
        for name in plain.namelist():
            entity = b'<!DOCTYPE x [<!ENTITY a "aaaa">]>' if name.endswith("sheet1.xml") else b""
            new.writestr(name, entity + plain.read(name))
    with pytest.raises(DataError, match="not a readable xlsx"):
        read_panel(tmp_path / "new.xlsx")


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    for name in ("MAX_FILE_BYTES", "MAX_UNPACKED_BYTES", "MAX_COLUMNS", "MAX_ROWS", "MAX_CELLS"):
        assert f"| {getattr(limits, name):,}" in manual
