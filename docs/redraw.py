"""Redraw the figures from the examples that they illustrate: python docs/redraw.py"""

import re
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
# An example, then perhaps its printed output, and then perhaps its figure.
EXAMPLE = re.compile(
    r"```python\n(.*?)```(?:\s*```text\n.*?```)?(?:\s*!\[[^\]]*\]\((.*?)\))?", re.DOTALL
)

matplotlib.use("Agg")
for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
    examples, names = EXAMPLE.findall(page.read_text(encoding="utf-8")), {}
    for code, figure in examples if any(figure for _, figure in examples) else []:
        exec(code, names)
        if figure:
            pyplot.savefig(page.parent / figure, dpi=90, metadata={"Software": None})
            pyplot.close("all")
