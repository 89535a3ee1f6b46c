import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent.parent
PAGES = ["compat", "latents", "linalg", "recompress", "sklearn"]


def run(folder, *arguments):
    done = subprocess.run([sys.executable, "-Werror", *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_the_scripts_run(script, tmp_path):
    run(tmp_path, script)


@pytest.mark.parametrize("page", PAGES)
def test_the_pages_run(page, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    assert examples
    run(tmp_path, "-c", "\n".join(examples))
