"""``python -m robabc_jax`` is ``robabc``."""

from robabc_jax.cli.main import main

raise SystemExit(main())
