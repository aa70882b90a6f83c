"""Run the command as ``python -m dgapost``."""

from dgapost.cli import main

raise SystemExit(main())
