"""``python -m airfl`` is the ``airfl`` command."""

from airfl.cli import main

if __name__ == "__main__":
    main()
