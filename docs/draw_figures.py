"""Draw the figures of the README and the tutorial, by running their examples.

Run as `python docs/draw_figures.py`. It saves each figure that a page shows below some code.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
EXAMPLE = re.compile(r'^```python\n(.*?)^```\n(?:\n<img src="([^"]+)")?', re.DOTALL | re.MULTILINE)

for page in DOCS.parent / "README.md", DOCS / "tutorial.md":
    scope = {}
    for code, figure in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, scope)
        if figure:
            plt.savefig(page.parent / figure, dpi=150)
        plt.close("all")
