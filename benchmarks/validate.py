"""Rerun the papers' studies and print their figures beside ours: python -m benchmarks.validate [SAMPLES]"""

import sys

from benchmarks.validation import bhuyan_sengupta_2016, wang_2008, wang_2010, wu_shao_1999

if __name__ == "__main__":
    for study in (wang_2008, wang_2010, wu_shao_1999, bhuyan_sengupta_2016):
        print(f"\n# {study.__doc__.splitlines()[0]}\n", flush=True)
        study.main(*map(int, sys.argv[1:]))
