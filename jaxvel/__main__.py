"""`python -m jaxvel`."""

import sys

from jaxvel.app.cli import main

sys.exit(main())
