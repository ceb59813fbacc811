"""``python -m airfl`` is the ``airfl`` command."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python put the working folder first, where a user's random.py would stand in for the real one.
    if not sys.flags.safe_path and Path.cwd() != Path(__file__).resolve().parents[1]:
        sys.path.append(sys.path.pop(0))

    from airfl.cli import main

    main()
