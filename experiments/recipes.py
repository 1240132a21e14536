"""What do the recipes draw? Their own code is run, and its pictures are kept for the manual."""

import jax

from experiments.tutorial import draw_page


def main() -> None:
    jax.config.update("jax_enable_x64", False)  # The page chooses its precision, as for a reader.
    draw_page("recipes")
    draw_page("diffusion")


if __name__ == "__main__":
    main()
