"""``python -m nojump_torch`` is the ``nojump`` command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
