"""What does the tutorial draw? Its own code is run, and its pictures are kept for the manual."""

import re
from contextlib import chdir

from experiments.common import FIGURES


def draw_page(name: str) -> None:
    page = FIGURES.parent / "docs" / f"{name}.md"
    blocks = re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.M)
    folder = FIGURES / name
    folder.mkdir(exist_ok=True)
    with chdir(folder):
        exec(compile("\n".join(blocks), page.name, "exec"), {})
    print(f"wrote figures/{name}/")


def main() -> None:
    draw_page("tutorial")


if __name__ == "__main__":
    main()
