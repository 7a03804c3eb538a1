"""``python -m kiest``."""

from kiest.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
