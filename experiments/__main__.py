"""Run every experiment, each in a process of its own, and so redraw `figures/`."""

from pathlib import Path

from experiments.runner import run_all

if __name__ == "__main__":
    # The comparisons with measurements need the paths of data files.
    run_all("experiments", Path(__file__).parent, skip={"mordant_pinton", "ten_cate"})
