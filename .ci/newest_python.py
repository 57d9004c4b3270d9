"""Print the path of the newest Python 3 that runs, from the PATH or pyenv."""

import os
import re
import subprocess
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [
    (int(match[1]), file)
    for folder in folders
    for file in folder.glob("python3.*")
    if (match := re.fullmatch(r"python3\.(\d+)", file.name))
]
for _, file in sorted(found, reverse=True):
    if subprocess.run([file, "-c", "import ensurepip"], capture_output=True).returncode == 0:
        print(file)
        break
