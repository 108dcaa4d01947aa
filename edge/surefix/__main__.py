"""Makes `python -m surefix` run the command line."""

from surefix._cli.main import main

raise SystemExit(main())
