"""What do the recipes draw? Their own code is run, and its pictures are kept for the manual."""

import re
from contextlib import chdir

import jax

from experiments.common import FIGURES

PAGE = FIGURES.parent / "docs" / "recipes.md"


def main() -> None:
    blocks = re.findall(r"^```python\n(.*?)^```$", PAGE.read_text("utf-8"), re.DOTALL | re.M)
    folder = FIGURES / "recipes"
    folder.mkdir(exist_ok=True)
    jax.config.update("jax_enable_x64", False)  # The page chooses its precision, as for a reader.
    with chdir(folder):
        exec(compile("\n".join(blocks), PAGE.name, "exec"), {})
    print("wrote figures/recipes/")


if __name__ == "__main__":
    main()
