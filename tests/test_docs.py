import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_run(page, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    done = subprocess.run([sys.executable, "-Werror", "-c", "\n".join(examples)], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
